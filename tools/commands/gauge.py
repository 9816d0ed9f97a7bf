"""`packhal gauge`: the state-of-charge gauge on recorded data."""

import shlex
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Literal

import typer

from packhal.hal import ConfigError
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

_CHEMISTRIES = {
    **dict.fromkeys(("lfp", "lifepo4", "lifepo"), "lfp"),
    **dict.fromkeys(("nmc", "ncm", "linimncoo2", "nca", "lco", "lmo", "liion", "lipo"), "nmc"),
}

PlotOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw it in a .png, .svg or .pdf file.")
]


def fit(
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="Logs of the cell in use, or a store.")
    ],
    rated_ah: Annotated[float, typer.Option(metavar="AH", help="The cell's rated capacity.")],
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="FILE", help="The model to write, as JSON.")
    ],
    discharge: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A slow discharge from full to empty, if you have one."),
    ] = None,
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

    Each LOG has time, voltage, current and, best, temperature, or is the store of `packhal run`.
    Without a slow discharge, the logs should hold a full charge and a discharge to near empty.
    Logs at two or more temperatures make a model that holds in the cold.
    """
    from packhal.tools.files import save_text
    from packhal.tools.gauge import report
    from packhal.tools.gauge.fit import fit_cell
    from packhal.tools.gauge.service_log import is_store, read_store
    from packhal.tools.gauge.slow_test import CellLog
    from packhal.tools.tables import read_cell_log

    _check_outputs(
        out, plot, [*logs, *filter(None, [discharge, charge])], rb'"rated_ah"', "cell model"
    )
    options = table_options(column, unit, decimal, current_sign, join_time)

    def load(path: Path, direction: Literal["charge", "discharge"] | None = None) -> CellLog:
        if is_store(path):
            return read_store(path)
        return CellLog(path.name, read_cell_log(path, options, direction=direction))

    command = ["packhal", "gauge", "fit", *(log.name for log in logs)]
    for flag, path in (("--discharge", discharge), ("--charge", charge)):
        command += [flag, path.name] if path else []
    result = fit_cell(
        load(discharge, "discharge") if discharge else None,
        load(charge, "charge") if charge else None,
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
    log: Annotated[Path, typer.Argument(metavar="LOG", help="The log of a cell or of a pack.")],
    cell: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="A chemistry (nmc, nca or lfp), panasonic-18650pf, a123-26650 or a model file.",
        ),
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

    LOG needs time, current and a voltage for each cell, and may have temperature. What was shown
    is held against what each discharge went on to deliver. The gauge never sees a soc_ref column;
    if there is one, the error against it is printed too.
    """
    from packhal.bms.gauge import DEFAULT_MODELS, ModelGauge, load_cell_model
    from packhal.tools.files import atomic_write
    from packhal.tools.gauge.replay import replay as run_over
    from packhal.tools.gauge.report import plot_replay
    from packhal.tools.gauge.score import ShownScore
    from packhal.tools.tables import open_pack_log

    _check_outputs(out, plot, [log, Path(cell)], rb"\Atime_s,soc,soc_sigma,", "replay")
    chemistry = None if Path(cell).is_file() else _chemistry_named(cell)
    if chemistry is not None and rated_ah is None:
        raise ConfigError(
            f"--cell {cell} names only a chemistry: give the capacity with --rated-ah"
        )
    model = load_cell_model(cell if chemistry is None else DEFAULT_MODELS[chemistry])
    capacity_ah = model.rated_ah if rated_ah is None else rated_ah
    with (
        open_pack_log(log, table_options(column, unit, decimal, current_sign, join_time)) as rows,
        atomic_write(out) if out else nullcontext() as writer,
    ):
        stand_in = stand_in or chemistry is not None
        gauge = ModelGauge(model, cells=rows.cells, capacity_ah=capacity_ah, stand_in=stand_in)
        result = run_over(gauge, rows, ShownScore(model.chemistry, capacity_ah), writer)
    print(json_line(result.as_record() | _written(out, plot)) if json else result.describe())
    if plot:
        plot_replay(result, plot, f"{log.name} with {Path(cell).name}")


def _chemistry_named(typed: str) -> str | None:
    from packhal.tools.toml import plain_word

    return _CHEMISTRIES.get(plain_word(typed))


def _written(out: Path | None, plot: Path | None) -> dict[str, str | None]:
    return {"file": str(out) if out else None, "plot": str(plot) if plot else None}


def _check_outputs(
    out: Path | None, plot: Path | None, inputs: list[Path], mark: bytes, what: str
) -> None:
    from packhal.tools.files import refuse_overwrite, refuse_unrelated
    from packhal.tools.plotting import check_plot, refuse_unrelated_picture

    for output in filter(None, (out, plot)):
        refuse_overwrite(output, *inputs)
    if plot:
        check_plot(plot)
        if out and out.resolve() == plot.resolve():
            raise ConfigError("--out and --plot name the same file")
        refuse_unrelated_picture(plot)
    if out:
        refuse_unrelated(out, mark, what)
