"""`packhal capture`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from packhal.hal import ConfigError
from packhal.tools.commands.duration import ForOption
from packhal.tools.commands.options import AdcArgument, JsonOption, RigArgument, TraceOption


def capture(
    rig: RigArgument,
    board: AdcArgument = None,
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
    from packhal.tools.capture.formats import check_output, dated_csv
    from packhal.tools.insulation import check_bridge
    from packhal.tools.rig.loading import load_rig

    if duration_s == math.inf:
        raise ConfigError("--for must be a time that ends; leave it out to go on until Ctrl-C")
    loaded = load_rig(rig)
    suffix = out.suffix.lower() if out else ".csv"
    if insulation:
        check_bridge(loaded)
        if count or duration_s or rate:
            raise ConfigError(
                "--insulation sets its own pace: leave out --samples, --for and --rate"
            )
        if board is not None and not recorder.is_bridge(loaded.settings, board):
            raise ConfigError(f"{board!r:.60} is not this rig's insulation bridge")
        if suffix != ".csv":
            raise ConfigError(f"with --insulation, --out must end in .csv, not {out}")
        path = check_output(out or dated_csv("capture-insulation"), force)
        recorder.capture_insulation(loaded, path, json, trace)
        return
    if loaded.settings.simulated and count is None and duration_s is None:
        raise ConfigError("a simulation runs as fast as it can: give --samples or --for")
    board = recorder.choose_board(loaded.settings, board)
    if suffix not in (".csv", ".npy"):
        raise ConfigError(f"--out must end in .csv or .npy, not {out}")
    path = check_output(out or dated_csv(f"capture-{board}"), force)
    recorder.capture(
        loaded,
        board,
        path,
        count=count,
        duration_s=duration_s,
        rate_sps=rate,
        json=json,
        trace=trace,
    )
