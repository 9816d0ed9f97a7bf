"""pytest fixtures, loaded wherever packhal is installed.

A fake's fixture fails the test if the code under test did that fake harm. A test that means to do
so waives the rule with `@pytest.mark.packhal_waive(NAME)`, or calls `violations.clear()`.
"""

# pytest loads this in every run, before coverage starts, so each fixture imports its own fake.
from __future__ import annotations

import re
from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import pytest

if TYPE_CHECKING:
    from packhal.fakes.ads1259 import FakeADS1259
    from packhal.fakes.ads7950 import FakeADS7950
    from packhal.fakes.bq769x0 import FakeBQ769x0
    from packhal.fakes.clock import VirtualClock
    from packhal.fakes.lmt01 import FakeLMT01
    from packhal.fakes.pi import FakePi
    from packhal.fakes.tida00449 import FakeTIDA00449
    from packhal.fakes.tida01513 import FakeTIDA01513
    from packhal.fakes.tida03050 import FakeTIDA03050
    from packhal.fakes.tipd201 import FakeTIPD201


class _Audited(Protocol):
    @property
    def violations(self) -> list[str]: ...


_Fake = TypeVar("_Fake", bound=_Audited)
_WATCHED = pytest.StashKey[list[_Audited]]()
_WAITED_IN_REAL_TIME = pytest.StashKey[bool]()
_COLLECTED_AGAIN = pytest.StashKey[bool]()
_SHOWN_OF_A_RULE = 5
_MISSING_LIBRARY = re.compile(r"No module named '(spidev|smbus)'|(?s:smbus2.*named 'fcntl')")


def pytest_configure(config: pytest.Config) -> None:
    text = "packhal_waive(*rules): breaking these rules of packhal's fakes does not fail the test"
    config.addinivalue_line("markers", text)


@pytest.hookimpl(hookwrapper=True)
def pytest_make_collect_report(collector: pytest.Collector) -> Generator[None, Any, None]:
    """A test file imports its driver before any fixture runs. Only if that fails for want of a
    bus library is one provided, so `importorskip` and other projects' tests see no change."""
    outcome = yield
    report = outcome.get_result()
    missing = report.failed and _MISSING_LIBRARY.search(report.longreprtext)
    if missing and _COLLECTED_AGAIN not in collector.stash:
        from packhal.fakes.pi import provide_libraries

        provide_libraries()
        collector.stash[_COLLECTED_AGAIN] = True
        outcome.force_result(collector.ihook.pytest_make_collect_report(collector=collector))


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    report = (yield).get_result()
    if report.failed and item.stash.get(_WAITED_IN_REAL_TIME, False):
        advice = (
            "A driver waited in real time, which does not pass for the fakes. "
            "Give it clock=virtual_clock."
        )
        report.sections.append(("packhal", advice))


def _notice_real_waits(request: pytest.FixtureRequest) -> None:
    """A driver without `clock=` fails as it would on a dead chip, which misleads."""
    from packhal.hal import SystemClock

    def sleep(clock: SystemClock, seconds: float, /) -> None:
        request.node.stash[_WAITED_IN_REAL_TIME] = "fake_pi" not in request.fixturenames
        real_sleep(clock, seconds)

    real_sleep = SystemClock.sleep
    patches = pytest.MonkeyPatch()
    patches.setattr(SystemClock, "sleep", sleep)
    request.addfinalizer(patches.undo)


def _settings(request: pytest.FixtureRequest) -> dict[str, Any]:
    """Arguments for the fake, from `parametrize(..., indirect=True)`."""
    return dict(getattr(request, "param", {}))


def _watched(request: pytest.FixtureRequest, fake: _Fake) -> _Fake:
    """The fakes of a test are judged together, as a chip may belong to two of them."""
    from packhal.fakes.violations import RULES

    waived = {rule for mark in request.node.iter_markers("packhal_waive") for rule in mark.args}
    for rule in waived - set(RULES):
        pytest.fail(f"there is no rule {rule!r} to waive; there are {', '.join(RULES)}", False)
    fakes = request.node.stash.setdefault(_WATCHED, [])
    if not fakes:
        request.addfinalizer(lambda: _judge(fakes, waived))
    fakes.append(fake)
    return fake


def _judge(fakes: list[_Audited], waived: set[str]) -> None:
    from packhal.fakes.violations import rule_of

    by_rule: dict[str, list[str]] = {}
    for violation in dict.fromkeys(v for fake in fakes for v in fake.violations):
        if rule_of(violation) not in waived:
            by_rule.setdefault(rule_of(violation), []).append(violation)
    fakes.clear()
    lines = []
    for rule, found in by_rule.items():
        # The catch-all rule holds unlike things, so none of them is left out.
        shown = found if rule == "protocol" else found[:_SHOWN_OF_A_RULE]
        lines += [f"  [{rule}] {violation}" for violation in shown]
        lines += [f"  [{rule}] and more of the same"] * (len(shown) < len(found))
    if lines:
        heading = "the code under test would have harmed a real board:"
        advice = 'To allow one of these, mark the test with @pytest.mark.packhal_waive("RULE").'
        pytest.fail("\n".join([heading, *lines, advice]), False)


@pytest.fixture
def virtual_clock(request: pytest.FixtureRequest) -> VirtualClock:
    """A clock on which time passes only by sleeping. The boards of a test share it."""
    from packhal.fakes.clock import VirtualClock

    _notice_real_waits(request)
    return VirtualClock()


@pytest.fixture
def fake_tida00449(request: pytest.FixtureRequest, virtual_clock: VirtualClock) -> FakeTIDA00449:
    """A BQ7693003 on a 10S3P pack at 60 % charge: `.i2c`, `.chip`, `.pack` and `.clock`."""
    from packhal.fakes.tida00449 import FakeTIDA00449

    return _watched(request, FakeTIDA00449(virtual_clock, **_settings(request)))


@pytest.fixture
def fake_tipd201(request: pytest.FixtureRequest, virtual_clock: VirtualClock) -> FakeTIPD201:
    """An ideal TIPD201 on a 400 V battery: `.spi`, `.adc`, `.current_a` and `.battery_v`."""
    from packhal.fakes.tipd201 import FakeTIPD201

    return _watched(request, FakeTIPD201(virtual_clock, **_settings(request)))


@pytest.fixture
def fake_tida03050(request: pytest.FixtureRequest, virtual_clock: VirtualClock) -> FakeTIDA03050:
    """An ideal TIDA-03050: `.spi`, `.drdy`, `.paced`, `.pulses` and `.current_a`."""
    from packhal.fakes.tida03050 import FakeTIDA03050

    return _watched(request, FakeTIDA03050(virtual_clock, **_settings(request)))


@pytest.fixture
def fake_tida01513(request: pytest.FixtureRequest, virtual_clock: VirtualClock) -> FakeTIDA01513:
    """An ideal TIDA-01513 on a sound 400 V battery: `.spi`, `.outputs`, `.r_pos_ohm` and so on."""
    from packhal.fakes.tida01513 import FakeTIDA01513

    return _watched(request, FakeTIDA01513(virtual_clock, **_settings(request)))


@pytest.fixture
def fake_bq769x0(request: pytest.FixtureRequest, virtual_clock: VirtualClock) -> FakeBQ769x0:
    """A bare monitor, by default a BQ7693003, with a cell on each input in its `.pack`."""
    from packhal.fakes.bq769x0 import FakeBQ769x0
    from packhal.fakes.pack import FakePack

    settings = _settings(request)
    family = settings.get("part", "").upper()[:7]
    cells = settings.pop("cells", {"BQ76920": 5, "BQ76940": 15}.get(family, 10))
    pack = FakePack(virtual_clock, series=cells)
    return _watched(request, FakeBQ769x0(virtual_clock, pack, **settings))


@pytest.fixture
def fake_ads7950(request: pytest.FixtureRequest, virtual_clock: VirtualClock) -> FakeADS7950:
    """A bare, ideal ADS7950 on a 2.5 V reference: set `.inputs_v[channel]`."""
    from packhal.fakes.ads7950 import FakeADS7950

    return _watched(request, FakeADS7950(virtual_clock, **_settings(request)))


@pytest.fixture
def fake_ads1259(request: pytest.FixtureRequest, virtual_clock: VirtualClock) -> FakeADS1259:
    """A bare, ideal ADS1259: set `.input_v`."""
    from packhal.fakes.ads1259 import FakeADS1259

    return _watched(request, FakeADS1259(virtual_clock, **_settings(request)))


@pytest.fixture
def fake_lmt01(request: pytest.FixtureRequest, virtual_clock: VirtualClock) -> FakeLMT01:
    """A bare, ideal LMT01: set `.temperature_c`."""
    from packhal.fakes.lmt01 import FakeLMT01

    return _watched(request, FakeLMT01(virtual_clock, **_settings(request)))


@pytest.fixture
def fake_pi(request: pytest.FixtureRequest, virtual_clock: VirtualClock) -> Iterator[FakePi]:
    """smbus2, spidev and `time` on the fakes that you give to `.attach_i2c` and `.attach_spi`."""
    from packhal.fakes.pi import FakePi

    with FakePi(virtual_clock) as pi:
        yield _watched(request, pi)
