"""The `bench` fixture, which runs a test once on each backend.

Each module of `support.benches` has a context manager `open_bench()`. What it yields wires fake
chips to the backend's public API:

    clock, fake_clock                    for drivers and for waiting; for fakes
    i2c(target, address), spi(target, mode, hz), paced(target, drdy, hz) -> (spi, reader)
    pulses(signal), input_pin(signal), output_pin(fake_pin), guarded(fake_pins, rest)

It may also have `unplug()`, `kill()` (the death of the process that holds the guarded lines) and
the settings of `_DEFAULTS`. PACKHAL_BENCH names the benches to use, with commas between them.
"""

import importlib
import os
import pkgutil

import pytest

from support import benches

_ONLY_ON_REQUEST = {"kernel"}
_START_PROCESSES = {"kernel", "linux"}
_DEFAULTS = {
    "time_slack_s": 0.002,  # How much later than asked anything may happen.
    "paced_period_s": 0.001,  # A pace at which the backend loses nothing.
    "renewal_blip_s": 0.0,  # For how long a renewed lease may let a line go.
}


def bench_names():
    if chosen := os.environ.get("PACKHAL_BENCH"):
        return chosen.split(",")
    found = {module.name for module in pkgutil.iter_modules(benches.__path__)}
    return sorted(name for name in found - _ONLY_ON_REQUEST if not name.startswith("_"))


def setting(bench, name):
    return getattr(bench, name, _DEFAULTS[name])


def ability(bench, name):
    """An optional method of the bench; without it the test is skipped."""
    if not hasattr(bench, name):
        pytest.skip(f"this bench has no {name}()")
    return getattr(bench, name)


@pytest.fixture(
    params=[
        pytest.param(name, marks=pytest.mark.slow if name in _START_PROCESSES else ())
        for name in bench_names()
    ]
)
def bench(request):
    with importlib.import_module(f"support.benches.{request.param}").open_bench() as opened:
        yield opened
