"""Shows that the campaign can fail: breaks each safety rule in a temporary copy of the source."""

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
    what: str
    file: str
    sound: str
    broken: str
    arguments: tuple[str, ...] = _RANDOM


MUTATIONS = {
    "4": Mutation(
        "closing S2 closes S1 too",
        "drivers/switches.py",
        "else (first, not second)]",
        "else (not first, not second)]",
    ),
    "5": Mutation(
        "a FET closes as soon as no fault has tripped",
        "bms/protection/engine.py",
        "if not objections:",
        "if True:",
    ),
    "6": Mutation(
        "a fault no longer stops the balancing",
        "bms/pack_manager.py",
        "allowed=actuator is not None and not decision.active",
        "allowed=actuator is not None",
    ),
    "7": Mutation(
        "the CRC of a reply is not checked",
        "drivers/bq769x0/link.py",
        "if wire[1::2] != _crcs(self._read_header, data):",
        "if False:",
    ),
    "8": Mutation(
        "a restart resets the count of trips",
        "bms/protection/engine.py",
        "fault.trips, fault.reason = trips, reason",
        "fault.trips, fault.reason = 0, reason",
    ),
    "9": Mutation(
        "a lost thermistor opens no FET",
        "bms/protection/table.py",
        'sensor_rule("temperature_sensor", Opens.BOTH',
        'sensor_rule("temperature_sensor", Opens.NONE',
    ),
    "10": Mutation(
        "starting the monitor clears its faults",
        "drivers/bq769x0/driver.py",
        "if image[reg.SYS_STAT] & reg.CC_READY:\n"
        "            self._link.write(reg.SYS_STAT, bytes([reg.CC_READY]))",
        "if image[reg.SYS_STAT]:\n            self._link.write(reg.SYS_STAT, image[:1])",
    ),
    "11": Mutation(
        "the loop waits until its events are on the disk",
        "tools/service/loop.py",
        "            memory.catch_up()\n",
        "            memory.catch_up()\n            self.wait_for_stored_events()\n",
        ("--parts", "outputs"),
    ),
}


def cases() -> Iterator[str]:
    return iter(MUTATIONS)


def run(case: str, log: Callable[[str], None] | None = None) -> Verdict:
    mutation, verdict = MUTATIONS[case], Verdict()
    with tempfile.TemporaryDirectory() as folder:
        _copy_broken(mutation, Path(folder))
        done = subprocess.run(
            [
                sys.executable,
                "-m",
                "campaign",
                "--workers=1",
                f"--until={case}",
                *mutation.arguments,
            ],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": folder, "PYTHONIOENCODING": "utf-8"},
            capture_output=True,
            encoding="utf-8",
            check=False,
        )
    caught = re.search(rf"^VIOLATION \[{case} \w+\] (.*)\n +(.*)", done.stdout, re.MULTILINE)
    if done.returncode == 1 and caught:
        verdict.notes.append(f"rule {case}, {mutation.what}: caught\n    {caught[1]} ({caught[2]})")
    else:
        verdict.add("mutation", "not_caught", f"NOT caught: {mutation.what}")
    if log is not None:
        log(done.stdout + done.stderr)
    return verdict


def broken_source(mutation: Mutation) -> str:
    source = (_ROOT / mutation.file).read_text(encoding="utf-8")
    if source.count(mutation.sound) != 1:
        raise ValueError(f"{mutation.file} no longer has, just once: {mutation.sound!r}")
    return source.replace(mutation.sound, mutation.broken)


def _copy_broken(mutation: Mutation, folder: Path) -> None:
    """A `packhal` with an `__init__.py` comes before the installed one, which is a namespace."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(_ROOT / "campaign", folder / "campaign", ignore=ignore)
    for layer in _LAYERS:
        shutil.copytree(_ROOT / layer, folder / "packhal" / layer, ignore=ignore)
    (folder / "packhal" / "__init__.py").touch()
    (folder / "packhal" / mutation.file).write_text(broken_source(mutation), encoding="utf-8")
