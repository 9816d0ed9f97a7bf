"""`packhal export`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from packhal.hal import ConfigError
from packhal.tools.commands.export_trace import export_trace, wants_waveforms
from packhal.tools.commands.options import JsonOption
from packhal.tools.commands.store_options import (
    EventOption,
    LastOption,
    RunOption,
    StoreOption,
)
from packhal.tools.terminal import json_line, printable


class Format(StrEnum):
    CSV = "csv"
    BDF = "bdf"


def export(
    rig: Annotated[
        str | None,
        typer.Argument(metavar="RIG|TRACE", help="The rig file whose store is meant, or a trace."),
    ] = None,
    store: StoreOption = None,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="FILE", help="By default stdout.")
    ] = None,
    form: Annotated[
        Format | None,
        typer.Option("--format", help="By default bdf for FILE.bdf and FILE.bdf.csv, else csv."),
    ] = None,
    cell: Annotated[
        str | None, typer.Option(metavar="N|pack", help="For bdf: this, not a file for each cell.")
    ] = None,
    run: RunOption = None,
    event: EventOption = None,
    last_s: LastOption = None,
    json: JsonOption = False,
) -> None:
    """Write stored samples as CSV or in the Battery Data Format, or a bus trace as VCD.

    CSV takes every run by default, and bdf the newest. Without --out, --json prints the samples.
    A file from --trace becomes waveforms for PulseView: export TRACE --out FILE.vcd.
    """
    from packhal.tools.store.export import export_bdf, export_csv
    from packhal.tools.store.locating import open_store
    from packhal.tools.store.schema import sample_json

    if wants_waveforms(rig, out):
        if (store, form, cell, run, event, last_s) != (None,) * 6:
            raise ConfigError("a trace is exported whole, as VCD: it takes only --out and --json")
        export_trace(Path(str(rig)), out, json)
        return
    named_bdf = out is not None and out.name.lower().endswith((".bdf", ".bdf.csv"))
    bdf = form is Format.BDF or (form is None and named_bdf)
    if cell is not None and not bdf:
        raise ConfigError("--cell is for --format bdf; a CSV file holds all cells")
    if json and out is None and form is not None:
        raise ConfigError("--format and --json would share stdout: give --out FILE")
    reader = open_store(store, rig)
    chosen, span = reader.select(run, event, last_s, across_restarts=not bdf and last_s is None)
    simulated = chosen.info.simulated
    if json and out is None:
        for sample in reader.samples(span):
            print(sample_json(sample, simulated))
        return
    if bdf:
        written = export_bdf(reader, span, simulated, out, cell)
    else:
        written = export_csv(reader, span, simulated, out)
    for path, rows in written.items():
        if json:
            print(json_line({"file": str(path), "rows": rows, "simulated": simulated}))
        elif path is not None:
            print(printable(f"{'SIMULATED: ' * simulated}{rows} rows in {path}"))
