"""The order of the checks: the host for every board, then each board that the host can reach."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

from packhal.hal import PackhalError, UnavailableError
from packhal.hal.diagnosis import Finding
from packhal.tools.boards.checks import until_dead_end
from packhal.tools.boards.monitor import monitor_of
from packhal.tools.doctor.host import Host
from packhal.tools.doctor.inverter import examine_inverter
from packhal.tools.rig import Rig
from packhal.tools.rig.calibration import calibration_path, missing_calibration
from packhal.tools.rig.loading import LoadedRig
from packhal.tools.rig.opening import connect

HOST = "host"


class Result(NamedTuple):
    part: str
    """`HOST`, or a board."""

    finding: Finding


def examine(loaded: LoadedRig, trace: str | os.PathLike[str] | None = None) -> Iterator[Result]:
    with ExitStack() as stack:
        try:
            rig = stack.enter_context(connect(loaded, trace=trace))
        except UnavailableError as error:
            yield Result(HOST, Finding("rig", False, str(error), "free it, and try again"))
            return
        yield from examine_open(rig)


def examine_open(rig: Rig) -> Iterator[Result]:
    """`rig` must have opened nothing yet, or its own pins would be found taken."""
    reachable = dict(rig.parts)
    if not rig.simulated:
        host, said = Host(rig.loaded.settings), set[Finding]()
        for name, board in rig.parts.items():
            findings = list(until_dead_end(host.check(board)))
            if not all(finding.ok for finding in findings):
                del reachable[name]
            yield from (Result(HOST, each) for each in dict.fromkeys(findings) if each not in said)
            said.update(findings)
    yield from (Result(HOST, finding) for finding in _check_files(rig))
    passed = len(reachable) == len(rig.parts)
    for name, board in reachable.items():
        for check in board.checks():
            for finding in until_dead_end(check()):
                passed &= finding.ok
                yield Result(name, finding)
    # This opens the drivers, which would only fail again on a board that has failed.
    if passed:
        try:
            rig.probes()
        except PackhalError as error:
            yield Result(HOST, Finding("readings", False, str(error), "correct the rig file"))
    if (inverter := rig.loaded.settings.inverter) is not None:
        for finding in examine_inverter(rig.loaded.settings, inverter):
            yield Result("inverter", finding)


def _check_files(rig: Rig) -> Iterator[Finding]:
    if (monitor := monitor_of(rig.parts)) is not None:
        for concern in monitor.limits().concerns(monitor.pack.capacity_ah):
            yield Finding("limits", True, "accepted, but unwise for this pack", concern)
    if missing := missing_calibration(rig.loaded):
        yield Finding("calibration", True, *missing)
    elif channels := ", ".join(rig.calibration.channels):
        yield Finding("calibration", True, f"{channels}, from {calibration_path(rig.loaded)}")
