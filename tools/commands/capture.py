"""`packhal capture`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from packhal.hal import ConfigError
from packhal.tools.commands.duration import ForOption
from packhal.tools.commands.options import JsonOption, RigArgument, TraceOption


def capture(
    rig: RigArgument,
    board: Annotated[
        str | None,
        typer.Argument(metavar="BOARD", help="By default the rig's main current sensor."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", metavar="FILE", help="A .csv or .npy file. By default, a dated CSV."
        ),
    ] = None,
    count: Annotated[
        int | None, typer.Option("--samples", min=1, help="Stop after this many samples.")
    ] = None,
    duration_s: ForOption = None,
    rate: Annotated[
        float | None,
        typer.Option(
            "--rate",
            metavar="SPS",
            help="By default the rig's, or the bus's fastest for an ADC with no rate of its own.",
        ),
    ] = None,
    insulation: Annotated[
        bool,
        typer.Option(
            "--insulation",
            help="Record one insulation measurement, for `packhal insulation solve`. "
            "This closes the high-voltage switches.",
        ),
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace a file that exists.")] = False,
    json: JsonOption = False,
    trace: TraceOption = None,
) -> None:
    """Stream an ADC to a file, until a count, a time or Ctrl-C."""
    from packhal.tools.capture import recorder
    from packhal.tools.rig.loading import load_rig

    if duration_s == math.inf:
        raise ConfigError("--for must be a time that ends; leave it out to go on until Ctrl-C")
    loaded = load_rig(rig)
    if loaded.settings.simulated and not insulation and count is None and duration_s is None:
        raise ConfigError("a simulation runs as fast as it can: give --samples or --for")
    request = recorder.Request(
        board=board,
        out=out,
        count=count,
        duration_s=duration_s,
        rate_sps=rate,
        force=force,
        json=json,
        trace=trace,
    )
    (recorder.capture_insulation if insulation else recorder.capture)(loaded, request)


def register(app: typer.Typer) -> None:
    app.command()(capture)
