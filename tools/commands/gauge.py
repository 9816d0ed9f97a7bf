"""`packhal gauge`: the state-of-charge gauge on recorded data."""

import shlex
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from packhal.hal import ConfigError
from packhal.tools.commands.operate import set_charge
from packhal.tools.commands.options import JsonOption
from packhal.tools.commands.table_options import (
    ColumnOption,
    CurrentSignOption,
    DecimalOption,
    JoinTimeOption,
    UnitOption,
    table_options,
)
from packhal.tools.terminal import json_line

PlotOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw it in a .png, .svg or .pdf file.")
]


def fit(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Pulse or drive logs.")],
    discharge: Annotated[
        Path, typer.Option(metavar="FILE", help="A slow discharge from full to empty.")
    ],
    rated_ah: Annotated[float, typer.Option(metavar="AH", help="The cell's rated capacity.")],
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="FILE", help="The model to write, as JSON.")
    ],
    charge: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A slow charge, for the hysteresis.")
    ] = None,
    credit: Annotated[str, typer.Option(help="Who measured the cell; kept in the model.")] = "",
    plot: PlotOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    decimal: DecimalOption = None,
    current_sign: CurrentSignOption = None,
    join_time: JoinTimeOption = False,
    json: JsonOption = False,
) -> None:
    """Make a cell model from one cell's logs.

    Each LOG starts full or at rest, and has time, voltage, current and, best, temperature.
    Logs at two or more temperatures make a model that holds in the cold.
    """
    from packhal.tools.files import save_text
    from packhal.tools.gauge import report
    from packhal.tools.gauge.fit import fit_cell
    from packhal.tools.gauge.slow_test import CellLog
    from packhal.tools.tables import read_cell_log

    _check_outputs(out, plot, [*logs, discharge, *filter(None, [charge])])
    options = table_options(column, unit, decimal, current_sign, join_time)

    def load(path: Path) -> CellLog:
        return CellLog(path.name, read_cell_log(path, options))

    command = ["packhal", "gauge", "fit", *(log.name for log in logs)]
    command += ["--discharge", discharge.name, *(["--charge", charge.name] if charge else [])]
    result = fit_cell(
        load(discharge),
        load(charge) if charge else None,
        [load(log) for log in logs],
        rated_ah=rated_ah,
        credit=credit,
        made_by=shlex.join([*command, "--rated-ah", f"{rated_ah:g}", "--out", out.name]),
    )
    save_text(out, result.model.to_json())
    record = report.fit_record(result) | _written(out, plot)
    print(json_line(record) if json else report.describe_fit(result))
    if plot:
        report.plot_fit(result, plot, out.name)


def replay(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="One cell's log.")],
    cell: Annotated[
        str, typer.Option(metavar="NAME", help="panasonic-18650pf, a123-26650 or a model file.")
    ],
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="FILE", help="A CSV file with a row for each row."),
    ] = None,
    rated_ah: Annotated[
        float | None,
        typer.Option(metavar="AH", help="The logged cell's capacity, if not the model's."),
    ] = None,
    stand_in: Annotated[
        bool, typer.Option("--stand-in", help="The model is of another cell of this chemistry.")
    ] = False,
    plot: PlotOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    decimal: DecimalOption = None,
    current_sign: CurrentSignOption = None,
    join_time: JoinTimeOption = False,
    json: JsonOption = False,
) -> None:
    """Run the gauge of `packhal run` over a log.

    LOG needs time, voltage and current, and may have temperature. The gauge never sees a
    soc_ref column; if there is one, the error against it is printed.
    """
    from packhal.bms.gauge import ModelGauge, load_cell_model
    from packhal.tools.files import atomic_write
    from packhal.tools.gauge.replay import replay as run_over
    from packhal.tools.gauge.report import plot_replay
    from packhal.tools.tables import open_cell_log

    _check_outputs(out, plot, [log, Path(cell)])
    model = load_cell_model(cell)
    capacity_ah = model.rated_ah if rated_ah is None else rated_ah
    gauge = ModelGauge(model, cells=1, capacity_ah=capacity_ah, stand_in=stand_in)
    with (
        open_cell_log(log, table_options(column, unit, decimal, current_sign, join_time)) as rows,
        atomic_write(out) if out else nullcontext() as writer,
    ):
        result = run_over(gauge, rows, writer)
    print(json_line(result.as_record() | _written(out, plot)) if json else result.describe())
    if plot:
        plot_replay(result, plot, f"{log.name} with {Path(cell).name}")


def _written(out: Path | None, plot: Path | None) -> dict[str, str | None]:
    return {"file": str(out) if out else None, "plot": str(plot) if plot else None}


def _check_outputs(out: Path | None, plot: Path | None, inputs: list[Path]) -> None:
    from packhal.tools.files import refuse_overwrite
    from packhal.tools.plotting import check_plot

    for output in filter(None, (out, plot)):
        refuse_overwrite(output, *inputs)
    if plot:
        check_plot(plot)
        if out and out.resolve() == plot.resolve():
            raise ConfigError("--out and --plot name the same file")


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        help="Fit a cell model, run the gauge over a log, or set the charge.",
        no_args_is_help=True,
        rich_markup_mode=None,
    )
    group.command()(fit)
    group.command()(replay)
    group.command("set")(set_charge)
    app.add_typer(group, name="gauge")
