"""Logs of a cell or a pack: our own formats, testers' exports and the Battery Data Format."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from packhal.hal import ConfigError
from packhal.tools.tables.columns import Refusal, TableOptions
from packhal.tools.tables.current_sign import SignCheck
from packhal.tools.tables.head import Head
from packhal.tools.tables.headers import is_modulus
from packhal.tools.tables.log_modes import mode_field, mode_signs
from packhal.tools.tables.log_names import COLUMNS, CURRENT, SOC
from packhal.tools.tables.log_sensors import cell_voltages, probes
from packhal.tools.tables.log_time import LogTime
from packhal.tools.tables.reader import Row, Table, load_arrays
from packhal.tools.text import open_lines

Direction = Literal["charge", "discharge"]
Arrays = dict[str, NDArray[np.float64]]

_NAMES = [column.name for column in COLUMNS[:5]]
# The share of the charge that has to flow one way for a log to have one direction.
_ONE_WAY = 0.95
_SIGN_FIX = (
    "if positive current discharges in this log, use --current-sign discharge-positive; if it has "
    "no sign, name the column of C and D with --column mode=HEADER; to read it as it stands, use "
    "--current-sign charge-positive"
)

_log = logging.getLogger(__name__)


class CellLog(Table):
    """Rows of time, voltage, current, temperature and reference SOC.

    With `each_cell` the voltage is a tuple, and otherwise the mean of the cells.
    """

    cells: int

    def __init__(self, head: Head, *, each_cell: bool, check_sign: bool = True) -> None:
        self._time = time = LogTime(head)
        voltages = cell_voltages(head)
        self.cells = len(voltages)
        # Where a pack's monitor did not answer, its current is missing like its voltages.
        current = head.field(replace(CURRENT, required=self.cells == 1), head.match(CURRENT))
        soc = head.optional_field(SOC)
        mode, temperatures = mode_field(head), probes(head)
        fields = [time.field, current, soc, mode, *voltages, *temperatures]
        head.check_choice([column for column in COLUMNS if not head.ranked(column)], fields)
        super().__init__(head, [*fields, *time.date_fields])

        stated = head.options.current_sign
        self._reverse = stated == "discharge-positive"
        self._check = SignCheck() if check_sign and not stated else None
        self._modes = None if stated else mode_signs(head, mode, current)
        if self._check and not self._modes and is_modulus(head.layout.header[current.index]):
            head.warn(
                f"gives only the size of the current, which was read as a charge; {_SIGN_FIX}"
            )
        self._rows = self._assembled(self._rows, len(temperatures), each_cell)
        if self.cells > 1 and not each_cell:
            head.warn(
                f"is the log of {self.cells} cells, and their mean voltage was read; "
                "--column voltage_v=HEADER takes one of them"
            )

    def _assembled(self, rows: Iterator[Row], probes: int, each_cell: bool) -> Iterator[Row]:
        cells, check, modes, time_at = self.cells, self._check, self._modes, self._time.at
        first_probe, first_date = 4 + cells, 4 + cells + probes
        gaps = whole = 0
        # A row is time, current, SOC and mode, and then the voltages, the probes and the date.
        for row in rows:
            current_a, voltage_v = row[1], row[4]
            if cells > 1:
                if current_a is None or None in row[4:first_probe]:
                    gaps += 1
                    continue
                voltage_v = sum(row[4:first_probe]) / cells
            whole += 1
            try:
                time_s = time_at(row[0], row[first_date:])
            except Refusal as refusal:
                raise self.error(str(refusal)) from None
            if modes:
                current_a = modes.signed(current_a, row[3])
            elif self._reverse:
                current_a = 0.0 - current_a
            if check and (evidence := check.add(time_s, voltage_v, current_a)):
                raise self.error(f"{evidence}; {_SIGN_FIX}")
            if probes > 1:
                temperature_c = _mean(row[first_probe:first_date])
            else:
                temperature_c = row[first_probe] if probes else None
            voltage = row[4:first_probe] if each_cell else voltage_v
            yield time_s, voltage, current_a, temperature_c, row[2]
        if not whole:
            raise self.error("has no row with the current and every cell's voltage")
        if gaps:
            _log.warning("%s: left out %d rows that lack a reading", self._path, gaps)
        self._finish()

    def _finish(self) -> None:
        if doubt := self._time.doubt():
            _log.warning("%s: %s", self._path, doubt)
        judges = [judge for judge in (self._modes, self._check) if judge]
        for judge in judges:
            if evidence := judge.verdict():
                raise self.error(f"{evidence}; {_SIGN_FIX}")
        for judge in judges:
            if doubt := judge.doubt():
                _log.warning("%s: %s; %s", self._path, doubt, _SIGN_FIX)


def _mean(readings: tuple[float | None, ...]) -> float | None:
    known = [reading for reading in readings if reading is not None]
    return sum(known) / len(known) if known else None


@contextmanager
def _open_head(path: str | os.PathLike[str], options: TableOptions | None) -> Iterator[Head]:
    with open_lines(path) as lines:
        yield Head(os.fspath(path), lines, COLUMNS, options or TableOptions())


@contextmanager
def open_cell_log(
    path: str | os.PathLike[str], options: TableOptions | None = None
) -> Iterator[Table]:
    """Stream `(time_s, voltage_v, current_a, temperature_c, soc_ref)`; the last two may be None.

    Positive current charges, and time never decreases. `ConfigError` for a wrong file, and
    also, perhaps only at the end, if the voltage shows that the current has the wrong sign.
    """
    with _open_head(path, options) as head:
        yield CellLog(head, each_cell=False)


@contextmanager
def open_pack_log(
    path: str | os.PathLike[str], options: TableOptions | None = None
) -> Iterator[CellLog]:
    """As `open_cell_log`, with a tuple of the voltages of one or more cells in second place."""
    with _open_head(path, options) as head:
        yield CellLog(head, each_cell=True)


def read_cell_log(
    path: str | os.PathLike[str],
    options: TableOptions | None = None,
    *,
    direction: Direction | None = None,
) -> Arrays:
    """The columns of `open_cell_log` as arrays, by name; up to 5 million rows.

    `direction` says that the log is one charge or one discharge, and the current's sign follows.
    """
    if direction not in (None, "charge", "discharge"):
        raise ConfigError(f"direction must be charge or discharge, not {direction!r}")
    with _open_head(path, options) as head:
        arrays = load_arrays(CellLog(head, each_cell=False, check_sign=not direction), _NAMES)
    return _directed(head, arrays, direction) if direction else arrays


def _directed(head: Head, arrays: Arrays, direction: Direction) -> Arrays:
    """`arrays` with the current reversed if it runs against `direction` throughout."""
    time_s, voltage_v, current_a = (arrays[name] for name in _NAMES[:3])
    flows = current_a[1:] * np.diff(time_s) * (1 if direction == "charge" else -1)
    against = -flows[flows < 0].sum() > _ONE_WAY * np.abs(flows).sum()
    if against:
        current_a = 0.0 - current_a
    elif head.options.current_sign:
        return arrays
    fix = f"it is given as a {direction}, but does not look like one" if against else _SIGN_FIX
    check = SignCheck()
    found = map(check.add, time_s.tolist(), voltage_v.tolist(), current_a.tolist())
    if evidence := next(filter(None, found), None) or check.verdict():
        raise ConfigError(f"{head.path}: {evidence}; {fix}")
    if doubt := check.doubt():
        head.warn(f"{doubt}; {fix}")
    return arrays | {"current_a": current_a}
