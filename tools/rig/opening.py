"""Chooses what stands behind a rig's connections."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import cast

from packhal.hal import ConfigError, Scheduler, SystemClock
from packhal.hal.trace import Replay
from packhal.hal.trace.player import Player
from packhal.hal.trace.recorder import Namer, Recorder
from packhal.tools.boards.backend import Backend
from packhal.tools.rig.hardware import Hardware
from packhal.tools.rig.loading import LoadedRig, load_rig
from packhal.tools.rig.rig import Rig
from packhal.tools.rig.schema import RigFile
from packhal.tools.rig.simulation import Profile, Simulation
from packhal.tools.rig.tracing import TracedBackend


@contextmanager
def open_rig(
    rig: str | os.PathLike[str],
    *,
    trace: str | os.PathLike[str] | None = None,
    clock: Scheduler | None = None,
    replay: Replay | None = None,
) -> Iterator[Rig]:
    """Open a rig file, or "demo" or "demo-hv". A simulated rig runs as fast as it can.

    `trace` records all bus traffic in that file. `clock` is for real connections, by default the
    system's. `ConfigError` for a wrong file; `UnavailableError` if another program has the rig.
    With `replay`, no connection is opened: its recording answers in their place.
    """
    loaded = load_rig(rig)
    if replay is not None:
        if trace is not None or clock is not None:
            raise ConfigError("a replay brings its own clock, and is not traced again")
        yield Rig(loaded, TracedBackend(cast(Player, replay.clock), None), None)
        return
    with connect(loaded, trace=trace, clock=clock, armed=True) as opened:
        yield opened


@contextmanager
def connect(
    loaded: LoadedRig,
    *,
    trace: str | os.PathLike[str] | None = None,
    clock: Scheduler | None = None,
    armed: bool = False,
    calibrated: bool = True,
    speed: float | None = None,
    profile: Profile | None = None,
) -> Iterator[Rig]:
    """`open_rig` for the commands. Only one that closes the insulation switches is `armed`.

    One that must work whatever the calibration file holds is not `calibrated`.
    """
    settings = loaded.settings
    monitor = settings.monitor
    if profile is not None and not (settings.simulated and monitor and not monitor.own_firmware):
        raise ConfigError(
            "--profile needs a simulated rig with a cell monitor on I2C, such as demo"
        )
    with ExitStack() as stack:
        simulation = Simulation(settings, speed, profile) if settings.simulated else None
        backend: Backend = simulation or Hardware(settings, clock or SystemClock(), stack, armed)
        # Only now that the rig is locked: a refused program must not empty the holder's trace.
        if trace is not None:
            about = {"rig": loaded.name, "simulated": settings.simulated, "host": sys.platform}
            recorder = Recorder(trace, backend.clock, names=trace_names(settings), about=about)
            backend = TracedBackend(stack.enter_context(recorder), backend)
        yield Rig(loaded, backend, simulation, calibrated)


def trace_names(settings: RigFile) -> dict[str, Namer]:
    return {
        f"{name}.{key}": namer
        for name, board in settings.parts().items()
        for key, namer in board.trace_names().items()
    }
