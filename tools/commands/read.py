"""`packhal read`."""

from typing import Annotated

import typer

from packhal.hal import PackhalError
from packhal.tools.commands.options import JsonOption, RigArgument, TraceOption
from packhal.tools.terminal import json_line, printable


def read(
    rig: RigArgument,
    insulation: Annotated[
        bool,
        typer.Option(
            "--insulation",
            help="Measure the insulation too. This closes the high-voltage switches.",
        ),
    ] = False,
    json: JsonOption = False,
    trace: TraceOption = None,
) -> None:
    """Take one set of measurements. Moves no FET and clears no fault."""
    from packhal.tools.insulation import check_bridge
    from packhal.tools.reading import read_once
    from packhal.tools.rig.loading import load_rig
    from packhal.tools.rig.opening import connect

    loaded = load_rig(rig)
    if insulation:
        check_bridge(loaded)
    with connect(loaded, trace=trace, armed=insulation) as opened:
        reading = read_once(opened, insulation=insulation)
    for line in [json_line(reading.as_record())] if json else map(printable, reading.describe()):
        print(line)
    if reading.failures:
        raise PackhalError("\n".join(reading.failures))
