"""`packhal calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from packhal.hal import ConfigError
from packhal.tools.commands.options import JsonOption, RigArgument, TraceOption
from packhal.tools.commands.table_options import (
    ColumnOption,
    DecimalOption,
    UnitOption,
    table_options,
)


def calibrate(
    rig: RigArgument,
    channel: Annotated[
        str | None,
        typer.Argument(metavar="CHANNEL", help="As BOARD.CHANNEL. Leave out for a list."),
    ] = None,
    points: Annotated[
        Path | None,
        typer.Option("--points", metavar="FILE", help="Take the points from this table."),
    ] = None,
    count: Annotated[
        int | None, typer.Option("--count", min=2, max=100, help="Ask for this many points.")
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(
            "--method",
            metavar="two-point|offset-gain|least-squares",
            help="By default TI's for the board, or least squares for a longer table or --count.",
        ),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Save without asking.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Save nothing.")] = False,
    forget: Annotated[
        bool, typer.Option("--forget", help="Take the channel out of the calibration file.")
    ] = False,
    column: ColumnOption = None,
    unit: UnitOption = None,
    decimal: DecimalOption = None,
    json: JsonOption = False,
    trace: TraceOption = None,
) -> None:
    """Calibrate a channel against a multimeter. Every later command applies the result."""
    from packhal.bms.calibration import Method
    from packhal.tools.calibration import procedure
    from packhal.tools.rig.loading import load_rig

    measuring = points or count or method or dry_run
    if forget and measuring:
        raise ConfigError("--forget goes with no --points, --count, --method or --dry-run")
    if points and count:
        raise ConfigError("give --points or --count, not both")
    if (column or unit or decimal) and not points:
        raise ConfigError("--column, --unit and --decimal describe the table of --points")
    if method not in (None, *Method):
        raise ConfigError(f"--method must be one of {', '.join(Method)}")
    loaded = load_rig(rig)
    if channel is None:
        if measuring or forget:
            raise ConfigError(f"name a channel; `packhal calibrate {rig}` lists them")
        procedure.list_channels(loaded, json)
    elif forget:
        procedure.forget(loaded, channel, json)
    else:
        procedure.calibrate(
            loaded,
            channel,
            table=points,
            options=table_options(column, unit, decimal),
            method=Method(method) if method else None,
            count=count,
            yes=yes,
            dry_run=dry_run,
            json=json,
            trace=trace,
        )
