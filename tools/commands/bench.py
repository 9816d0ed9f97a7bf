"""`packhal bench noise` and `packhal bench sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from packhal.tools.commands.options import JsonOption, RigArgument, TraceOption

OutOption = Annotated[
    Path | None,
    typer.Option(
        "--out", "-o", metavar="FILE.csv", help="The plot goes beside it. By default, dated."
    ),
]
ForceOption = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]


def noise(
    rig: RigArgument,
    board: Annotated[
        str | None,
        typer.Argument(metavar="BOARD", help="By default the rig's main current sensor."),
    ] = None,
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
    from packhal.tools.bench.noise import Request, run_noise
    from packhal.tools.rig.loading import load_rig

    request = Request(
        board=board,
        rates_sps=rate or (),
        samples=samples,
        out=out,
        force=force,
        json=json,
        trace=trace,
    )
    run_noise(load_rig(rig), request)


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
    from packhal.tools.bench.sweep_command import Request, run_sweep
    from packhal.tools.rig.loading import load_rig

    request = Request(
        source=source,
        meter=meter,
        by_hand=by_hand,
        low=low,
        high=high,
        count=count,
        samples=samples,
        rate_sps=rate,
        out=out,
        force=force,
        yes=yes,
        json=json,
        trace=trace,
    )
    run_sweep(load_rig(rig), channel, request)


def register(app: typer.Typer) -> None:
    bench = typer.Typer(help="TI's noise and accuracy tests.", no_args_is_help=True)
    bench.command()(noise)
    bench.command()(sweep)
    app.add_typer(bench, name="bench")
