"""`packhal plot`."""

from pathlib import Path
from typing import Annotated

import typer

from packhal.tools.commands.options import JsonOption
from packhal.tools.commands.store_options import (
    EventOption,
    LastOption,
    OptionalRig,
    RunOption,
    StoreOption,
)
from packhal.tools.terminal import json_line, printable


def plot(
    rig: OptionalRig = None,
    store: StoreOption = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", metavar="FILE", help="A .png, .svg or .pdf file. By default, dated."
        ),
    ] = None,
    run: RunOption = None,
    event: EventOption = None,
    last_s: LastOption = None,
    json: JsonOption = False,
) -> None:
    """Draw the stored samples, by default those of every run."""
    import time

    from packhal.tools.plotting import check_plot, refuse_unrelated_picture
    from packhal.tools.store.locating import open_store
    from packhal.tools.store.plot import plot_samples

    reader = open_store(store, rig)
    chosen, span = reader.select(run, event, last_s, across_restarts=True)
    out = out or Path(f"run-{chosen.number}-{time.strftime('%Y%m%d-%H%M%S')}.png")
    check_plot(out)
    reader.refuse_overwrite(out)
    refuse_unrelated_picture(out)
    samples, runs = plot_samples(reader, span, chosen.info, out)
    simulated = chosen.info.simulated
    result = {"file": str(out), "run": chosen.number, "samples": samples, "simulated": simulated}
    words = f"{'SIMULATED: ' * simulated}{samples} samples of {runs} in {out}"
    print(json_line(result) if json else printable(words))
