"""Writes samples as one wide CSV table, or in the Battery Data Format (ontology 1.3.0)."""

import itertools
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from packhal.bms.snapshot import Record
from packhal.hal import ConfigError
from packhal.tools.files import CsvWriter, refuse_unrelated, write_csv
from packhal.tools.store.formatting import local_time
from packhal.tools.store.reader import Span, StoreReader
from packhal.tools.store.schema import COLUMNS, INSULATION, STORED, Sample

_NAME_LISTS = ("balancing", "faults", "latched", "warnings")
_SPREAD_OUT = ("cells_v", "temperatures_c", "sensors", "insulation")
# They come last, so that a new field moves no column.
_OTHERS = [n for n in STORED if n not in (*COLUMNS, *_NAME_LISTS, *_SPREAD_OUT, "reasons")]
# Enough for the monitor's 0.4 mV and 17 mA, and short of a float's rounding noise.
_DIGITS = 6
_MOST_BDF_TEMPERATURES = 5
_BDF_ENDING = re.compile(r"(\.bdf)?(\.csv)?$", re.IGNORECASE)
_EARLIER_EXPORT = rb"\A(run,time,unix_s,|Test Time / s,Voltage / V,Current / A,Unix Time / s\b)"

Written = dict[Path | None, int]
"""The number of rows in each file; None is stdout."""


class _Layout:
    """The columns that some samples need. A rig may have been changed between its runs."""

    def __init__(self, reader: StoreReader, span: Span) -> None:
        self.samples = self.cells = self.temperatures = 0
        self.sensors: dict[str, None] = {}
        self.insulation: Sequence[str] = ()
        for *_, record in reader.samples(span):
            self.samples += 1
            self.cells = max(self.cells, len(record.cells_v))
            self.temperatures = max(self.temperatures, len(record.temperatures_c))
            self.sensors |= dict.fromkeys(record.sensors)
            self.insulation = INSULATION if record.insulation else self.insulation
        if not self.samples:
            raise reader.no_samples()


def export_csv(reader: StoreReader, span: Span, simulated: bool, out: Path | None) -> Written:
    _refuse_unrelated(reader, [out])
    layout = _Layout(reader, span)
    header = [
        *("run", "time", "unix_s", *COLUMNS),
        *(f"cell_{n}_v" for n in range(1, layout.cells + 1)),
        *(f"temperature_{n}_c" for n in range(1, layout.temperatures + 1)),
        *layout.sensors,
        *(f"insulation_{name}" for name in layout.insulation),
        *(*_NAME_LISTS, "simulated", *_OTHERS),
    ]

    def row(sample: Sample) -> list[object]:
        record = sample.record
        insulation = record.insulation.as_record() if record.insulation else {}
        return [
            *(sample.run, local_time(sample.unix_s), sample.unix_s),
            *(_tidy(getattr(record, name)) for name in COLUMNS),
            *_padded(record.cells_v, layout.cells),
            *_padded(record.temperatures_c, layout.temperatures),
            *(_tidy(record.sensors.get(name)) for name in layout.sensors),
            *(insulation.get(name) for name in layout.insulation),
            *(_tidy(getattr(record, name)) for name in _NAME_LISTS),
            int(simulated),
            *(_tidy(getattr(record, name)) for name in _OTHERS),
        ]

    # No more than were counted, since a running service goes on adding.
    samples = itertools.islice(reader.samples(span), layout.samples)
    return {out: _write(out, header, map(row, samples))}


@dataclass(frozen=True, slots=True)
class _BdfFile:
    """It describes one `cell`, and cells in parallel count as one. Cell 0 is the whole pack."""

    cell: int
    has_gauge: bool
    temperatures: int
    simulated: bool

    @property
    def header(self) -> list[str]:
        return [
            *("Test Time / s", "Voltage / V", "Current / A", "Unix Time / s"),
            *["Net Capacity / Ah"] * self.has_gauge,
            # The ontology's other label for "Temperature T1", which the validator knows.
            *(f"Surface Temperature T{n} / degC" for n in range(1, self.temperatures + 1)),
            *["Simulated / 1"] * self.simulated,
        ]

    def rows(self, samples: Iterable[Sample]) -> Iterator[list[object]]:
        """The format has no way to mark a missing voltage or current, so such rows are left out."""
        first: Record | None = None
        for sample in samples:
            record = sample.record
            voltage_v = _padded([record.pack_v, *record.cells_v], self.cell + 1)[-1]
            if voltage_v is None or record.current_a is None:
                continue
            first = first or record
            yield [
                *(round(record.time_s - first.time_s, 3), voltage_v, record.current_a),
                sample.unix_s,
                *[_tidy((record.counted_ah or 0.0) - (first.counted_ah or 0.0))] * self.has_gauge,
                *_padded(record.temperatures_c, self.temperatures),
                *[1] * self.simulated,
            ]

    def beside(self, path: Path) -> Path:
        """`run.bdf.csv` becomes `run_cell03.bdf.csv`."""
        return path.with_name(_BDF_ENDING.sub(rf"_cell{self.cell:02}\g<0>", path.name, count=1))


def export_bdf(
    reader: StoreReader, span: Span, simulated: bool, out: Path | None, choice: str | None
) -> Written:
    layout = _Layout(reader, span)
    temperatures = min(layout.temperatures, _MOST_BDF_TEMPERATURES)
    cells = _chosen_cells(choice, layout.cells)
    chosen = [_BdfFile(cell, layout.cells > 0, temperatures, simulated) for cell in cells]
    if next(chosen[0].rows(reader.samples(span)), None) is None:
        raise ConfigError(
            "the Battery Data Format needs a voltage and a current; this has not both"
        )
    if len(chosen) == 1:
        files = {out: chosen[0]}
    elif out is None or out.is_dir():
        raise ConfigError("a Battery Data Format file holds one cell: give --out FILE, or --cell")
    else:
        files = {file.beside(out): file for file in chosen}
    _refuse_unrelated(reader, files)
    return {
        path: _write(path, file.header, file.rows(reader.samples(span)))
        for path, file in files.items()
    }


def _chosen_cells(choice: str | None, cells: int) -> list[int]:
    """For `--cell`: by default every cell, or the battery if the rig sees no cells."""
    if choice == "pack" or (choice is None and not cells):
        return [0]
    chosen = [n for n in range(1, cells + 1) if choice is None or choice.lstrip("0") == str(n)]
    if not chosen:
        numbers = f" or a number from 1 to {cells}" if cells else " for this rig"
        raise ConfigError(f"--cell takes pack{numbers}, not {choice!r}")
    return chosen


def _refuse_unrelated(reader: StoreReader, paths: Iterable[Path | None]) -> None:
    for path in filter(None, paths):
        reader.refuse_overwrite(path)
        refuse_unrelated(path, _EARLIER_EXPORT, "export")


def _write(path: Path | None, header: Sequence[str], rows: Iterable[list[object]]) -> int:
    count = 0
    output = nullcontext(CsvWriter(sys.stdout, header)) if path is None else write_csv(path, header)
    with output as table:
        for row in rows:
            table.write(row)
            count += 1
    return count


def _tidy(value: object) -> object:
    if isinstance(value, tuple):
        return " ".join(map(str, value))
    # Rounding also makes 0 or 1 of a truth value.
    return round(value, _DIGITS) if isinstance(value, float | bool) else value


def _padded(values: Sequence[float | None], length: int) -> list[object]:
    return [*map(_tidy, values), *[None] * length][:length]
