"""Flips every bit of every different bq769x0 transfer, in a running battery manager.

The ADS1259's and the UART's frames have tests that try every bit; this part runs those.
"""

import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from campaign.parts.exhaustive import dry_run, inject_at
from campaign.verdict import Verdict
from campaign.world import I2C, World
from packhal.fakes.faults import BusFault

_TESTS = Path(__file__).parents[2] / "tests" / "drivers"
_BIT_TESTS = {
    "bq769x0": "test_bq769x0.py",
    "ads1259-frames": "test_ads1259_frames.py",
    "ads1259-reads": "test_ads1259.py",
    "ads1259-streams": "test_tida03050.py",
    "uart-frames": "test_tida00449_uart_frames.py",
    "uart-requests": "test_tida00449_uart.py",
}
# test_bq769x0.py tries each bit of this reply, and compares the readings exactly.
_WHOLE_MAP_BYTES = 104


def cases() -> Iterator[str]:
    world, _ = dry_run("pack")
    log = world.fakes.buses[I2C].log
    # The last of each kind, so that a plain read is one of a pack in service.
    kinds = {(each.sent, len(each.received)): number for number, each in enumerate(log)}
    for (sent, length), number in kinds.items():
        yield from (f"{number}/flip-sent/{bit}" for bit in range(8 * len(sent)))
        if length != _WHOLE_MAP_BYTES:
            yield from (f"{number}/flip-received/{bit}" for bit in range(8 * length))
    yield from _BIT_TESTS


def run(case: str, log: Callable[[str], None] | None = None) -> Verdict:
    if case in _BIT_TESTS:
        return _run_tests(_TESTS / _BIT_TESTS[case], log)
    number, fault, bit = case.split("/")
    return inject_at("pack", I2C, int(number), partial(_flip, BusFault(fault), int(bit)), log)


def _flip(fault: BusFault, bit: int, world: World) -> None:
    world.buses[I2C].inject(fault, bit=bit)


def _run_tests(path: Path, log: Callable[[str], None] | None) -> Verdict:
    command = [sys.executable, "-m", "pytest", "-q", str(path), "-k", "single_bit_error or flipped"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if log is not None:
        log(done.stdout)
    verdict = Verdict()
    if done.returncode:
        verdict.add(
            "7", "bit_tests", f"the single-bit tests of {path.name} failed, or there are none"
        )
    return verdict
