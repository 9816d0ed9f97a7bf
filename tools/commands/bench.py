"""`packhal bench noise` and `packhal bench sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from packhal.hal import ConfigError
from packhal.tools.commands.options import AdcArgument, JsonOption, RigArgument, TraceOption

_POINTS = 101
_POINTS_BY_HAND = 11

OutOption = Annotated[
    Path | None,
    typer.Option(
        "--out", "-o", metavar="FILE.csv", help="The plot goes beside it. By default, dated."
    ),
]
ForceOption = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]


def noise(
    rig: RigArgument,
    board: AdcArgument = None,
    rate: Annotated[
        list[float] | None,
        typer.Option("--rate", metavar="SPS", help="Only this data rate; can be repeated."),
    ] = None,
    samples: Annotated[
        int, typer.Option("--samples", min=8, max=1_000_000, help="At each rate.")
    ] = 128,
    out: OutOption = None,
    force: ForceOption = False,
    json: JsonOption = False,
    trace: TraceOption = None,
) -> None:
    """Mean, RMS, ENOB and a histogram at each data rate. Short the inputs to ground first."""
    from packhal.tools.bench.noise import run_noise
    from packhal.tools.capture.formats import check_output
    from packhal.tools.capture.recorder import choose_board
    from packhal.tools.rig.loading import load_rig

    loaded = load_rig(rig)
    board = choose_board(loaded.settings, board)
    table, plot = _table_and_plot(out, f"noise-{board}", force)
    samples_file = check_output(table.with_stem(f"{table.stem}-samples"), force)
    files = {"file": table, "samples_file": samples_file, "plot": plot}
    run_noise(loaded, board, rate or (), samples, files, json, trace)


def sweep(
    rig: RigArgument,
    channel: Annotated[
        str,
        typer.Argument(
            metavar="CHANNEL",
            help="A board, or one of the channels that `packhal calibrate RIG` lists.",
        ),
    ],
    source: Annotated[
        str | None, typer.Option("--source", metavar="VISA", help="The B2912A's address.")
    ] = None,
    meter: Annotated[
        str | None, typer.Option("--meter", metavar="VISA", help="The 34410A's address.")
    ] = None,
    by_hand: Annotated[
        bool, typer.Option("--by-hand", help="Ask for each point, even on a simulated rig.")
    ] = False,
    low: Annotated[float | None, typer.Option("--from", help="In amps or volts.")] = None,
    high: Annotated[float | None, typer.Option("--to", help="In amps or volts.")] = None,
    count: Annotated[
        int | None,
        typer.Option("--count", min=2, max=100_000, help="Points: 101, or 11 by hand."),
    ] = None,
    samples: Annotated[
        int | None, typer.Option("--samples", min=1, max=16_384, help="Averaged at each point.")
    ] = None,
    rate: Annotated[
        float | None,
        typer.Option("--rate", metavar="SPS", min=1, help="The ADC's data rate; by default TI's."),
    ] = None,
    out: OutOption = None,
    force: ForceOption = False,
    yes: Annotated[bool, typer.Option("--yes", help="Go above 42 V without asking.")] = False,
    json: JsonOption = False,
    trace: TraceOption = None,
) -> None:
    """A channel's error over its range, against TI's limits. Exits 1 on a miss.

    Without --source and --meter, a person sets each point; a simulated rig sets its own.
    """
    from packhal.tools.bench.plans import choose_channel, make_plan
    from packhal.tools.bench.sweep import run_sweep
    from packhal.tools.rig.loading import load_rig
    from packhal.tools.rig.opening import connect

    loaded, addresses = load_rig(rig), None
    if source is not None or meter is not None:
        if source is None or meter is None or by_hand:
            raise ConfigError(
                "give both --source and --meter, or neither and set each point by hand"
            )
        if loaded.settings.simulated:
            raise ConfigError("a simulated rig sets its own input: leave out --source and --meter")
        addresses = source, meter
    by_hand = by_hand or not (addresses or loaded.settings.simulated)
    chosen = choose_channel(loaded.settings, channel, instruments=bool(addresses))
    table, plot = _table_and_plot(out, f"sweep-{chosen.name}", force)
    with connect(loaded, trace=trace) as opened:
        plan = make_plan(
            chosen,
            opened.calibration,
            count=count or (_POINTS_BY_HAND if by_hand else _POINTS),
            addresses=addresses,
            low=low,
            high=high,
            samples=samples,
            rate_sps=rate,
        )
        run_sweep(opened, plan, table, plot, by_hand=by_hand, yes=yes, json=json)


def _table_and_plot(out: Path | None, stem: str, force: bool) -> tuple[Path, Path]:
    from packhal.tools.capture.formats import check_output, dated_csv
    from packhal.tools.plotting import check_plot

    if out is not None and out.suffix.lower() != ".csv":
        raise ConfigError(f"--out must end in .csv, not {out}; the plot goes beside it")
    table = check_output(out or dated_csv(stem), force)
    plot = check_output(table.with_suffix(".png"), force)
    check_plot(plot)
    return table, plot
