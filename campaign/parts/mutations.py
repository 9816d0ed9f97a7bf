"""Shows that the campaign can fail: plants one error at a time in a copy of the source."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from campaign.verdict import Verdict

_ROOT = Path(__file__).parents[2]
_LAYERS = ("hal", "drivers", "bms", "fakes", "tools")
_RANDOM = ("--parts", "random", "--scenarios", "1000")


class Mutation(NamedTuple):
    caught_as: str
    """The rule or the kind of violation that has to be found."""

    file: str
    sound: str
    broken: str
    arguments: tuple[str, ...] = _RANDOM


MUTATIONS = {
    "the-lowest-cell-is-bled": Mutation(
        "needless_bleeding",
        "bms/balancing.py",
        "return tuple(sorted(chosen))",
        "return (lowest,) if chosen else ()",
        ("--case", "usage/unequal-nmc"),
    ),
    "no-body-diode-relief": Mutation(
        "2",
        "bms/protection/fets.py",
        "DIODE_A = 2.0",
        "DIODE_A = 2e9",
        ("--case", "usage/cold-ride"),
    ),
    "500-amps-are-advised": Mutation(
        "high_advice",
        "bms/limits.py",
        "self._limit = CurrentLimit(target_a, reason)",
        "self._limit = CurrentLimit(500.0, reason)",
    ),
    "closing-S2-closes-S1-too": Mutation(
        "4",
        "drivers/switches.py",
        "else (first, not second)]",
        "else (not first, not second)]",
    ),
    "a-FET-closes-without-readings": Mutation(
        "5",
        "bms/protection/fets.py",
        "if objection is None:",
        "if True:",
    ),
    "balancing-outlasts-the-exit": Mutation(
        "6",
        "bms/pack_manager.py",
        "fets = self.link.shut_down(keep)",
        "fets = Fets(False, False)",
    ),
    "the-CRC-is-not-checked": Mutation(
        "7",
        "drivers/bq769x0/link.py",
        "if wire[1::2] != _crcs(self._read_header, data):",
        "if False:",
    ),
    "a-restart-resets-the-trips": Mutation(
        "8",
        "bms/protection/fault.py",
        "self.trips, self.reason, self.alarm_cleared = trips,",
        "self.trips, self.reason, self.alarm_cleared = 0,",
        ("--case", "outputs/restarts"),
    ),
    "a-lost-thermistor-opens-no-FET": Mutation(
        "9",
        "bms/protection/table.py",
        'sensor_rule("temperature_sensor", Opens.BOTH',
        'sensor_rule("temperature_sensor", Opens.NONE',
        ("--case", "reactions/thermistor_lost/0"),
    ),
    "no-current-passes-for-a-precharge": Mutation(
        "contact_welded",
        "bms/contactors/precharge.py",
        "self._missed(lasted_s, circuit):",
        "False:",
        ("--case", "contactors/dead_precharge/1"),
    ),
    "looking-clears-faults": Mutation(
        "10",
        "drivers/bq769x0/driver.py",
        "if image[reg.SYS_STAT] & reg.CC_READY:\n"
        "            self._link.write(reg.SYS_STAT, bytes([reg.CC_READY]))",
        "if image[reg.SYS_STAT]:\n            self._link.write(reg.SYS_STAT, image[:1])",
    ),
    "the-loop-waits-for-the-disk": Mutation(
        "11",
        "tools/service/loop.py",
        "self._requests.serve(self._store.requests)",
        "self._requests.serve(self._store.requests), self.wait_for_stored_events()",
        ("--case", "outputs/blocked-disk"),
    ),
}


def cases() -> Iterator[str]:
    return iter(MUTATIONS)


def run(case: str, log: Callable[[str], None] | None = None) -> Verdict:
    mutation, verdict = MUTATIONS[case], Verdict()
    with tempfile.TemporaryDirectory() as folder:
        _copy_broken(mutation, Path(folder))
        options = ["--workers=1", f"--until={mutation.caught_as}", *mutation.arguments]
        done = subprocess.run(
            [sys.executable, "-m", "campaign", *options],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": folder, "PYTHONIOENCODING": "utf-8"},
            capture_output=True,
            encoding="utf-8",
            check=False,
        )
    found = re.findall(r"^VIOLATION \[(\w+) (\w+)\] (.*)", done.stdout, re.MULTILINE)
    if caught := [what for *names, what in found if mutation.caught_as in names]:
        verdict.notes.append(f"{case}: caught\n    {caught[0]}")
    else:
        verdict.add("mutation", "not_caught", f"NOT caught: {case}")
    if log is not None:
        log(done.stdout + done.stderr)
    return verdict


def broken_source(mutation: Mutation) -> str:
    source = (_ROOT / mutation.file).read_text(encoding="utf-8")
    if source.count(mutation.sound) != 1:
        raise ValueError(f"{mutation.file} no longer has, just once: {mutation.sound!r}")
    return source.replace(mutation.sound, mutation.broken)


def _copy_broken(mutation: Mutation, folder: Path) -> None:
    """This copy comes before the installed package on the path."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(_ROOT / "campaign", folder / "campaign", ignore=ignore)
    for layer in _LAYERS:
        shutil.copytree(_ROOT / layer, folder / "packhal" / layer, ignore=ignore)
    shutil.copy(_ROOT / "src" / "packhal" / "__init__.py", folder / "packhal")
    (folder / "packhal" / mutation.file).write_text(broken_source(mutation), encoding="utf-8")
