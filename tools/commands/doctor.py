"""`packhal doctor`."""

from typing import Annotated

import typer

from packhal.hal import ConfigError
from packhal.tools.commands.options import JsonOption, TraceOption
from packhal.tools.terminal import json_line


def doctor(
    rig: Annotated[
        str | None,
        typer.Argument(metavar="RIG", help="Without one, list this host's buses and adapters."),
    ] = None,
    json: JsonOption = False,
    trace: TraceOption = None,
) -> None:
    """Check the host and the wiring, and say how to mend what fails.

    Moves no FET, clears no fault and closes no switch.
    """
    from itertools import tee

    from packhal.tools.doctor.examination import HOST, Result, examine
    from packhal.tools.doctor.host import survey
    from packhal.tools.doctor.report import as_record, describe
    from packhal.tools.rig.loading import load_rig

    if rig is None and trace is not None:
        raise ConfigError("--trace needs a rig: packhal doctor RIG --trace FILE")
    loaded = None if rig is None else load_rig(rig)
    boards, simulated = (
        (loaded.settings.boards, loaded.settings.simulated) if loaded else ((), False)
    )
    shown, kept = tee(examine(loaded, trace) if loaded else (Result(HOST, f) for f in survey()))
    if json:
        print(json_line(as_record(list(shown), boards, simulated)))
    else:
        for line in describe(shown, boards, simulated):
            print(line, flush=True)
    if not all(result.finding.ok for result in kept):
        raise typer.Exit(1)
