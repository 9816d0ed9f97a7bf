"""Draws stored samples."""

import math
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from packhal.bms.events import EventKind
from packhal.bms.snapshot import Record
from packhal.tools.plotting import figure, literal
from packhal.tools.store.formatting import local_time
from packhal.tools.store.reader import Span, StoreReader
from packhal.tools.store.rig_info import PackLimits, RigInfo
from packhal.tools.store.schema import CYCLE_BITS
from packhal.tools.units import label_of, unit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELLS, _VOLTAGE, _CURRENT = "Cells (V)", "Voltage (V)", "Current (A), + charges"
_HEAT, _CHARGE, _INSULATION, _FETS = "Temperature (°C)", "Charge (%)", "Insulation (Ω)", "FETs"
_ORDER = (_CELLS, _VOLTAGE, _CURRENT, _HEAT, _CHARGE, _INSULATION, _FETS)
_TIME_UNITS = (("days", 86400.0), ("h", 3600.0), ("min", 60.0))
_MOST_POINTS = 4000
_MOST_MARKS = 500
# The share of the time axis that an upright label takes.
_LABEL_WIDTH = 0.025
# A limit is drawn once the cells have come this near, so that a far one does not flatten them.
_NEAR_LIMIT_V = 0.3
_FET_SPACING = 1.5
# Matplotlib's own ten, and five more for 15 cells.
_COLOURS = (*(f"C{n}" for n in range(10)), "black", "magenta", "gold", "navy", "lime")

_Values = NDArray[np.float64]
_Mark = tuple[float, str, str]
"""A time, a label and a colour."""


class _Series:
    """Runs are laid end to end, since only their order is certain: a wall clock can jump. A missing
    reading is NaN, which leaves a gap in its line, and so is the end of a run."""

    def __init__(self, reader: StoreReader, span: Span, info: RigInfo) -> None:
        self.samples = 0
        self.offsets_s: dict[int, float] = {}
        self.restarts: list[_Mark] = []
        self.began = ""
        times_s = array("d")
        found: dict[tuple[str, str], array[float]] = {}
        for run, _, unix_s, record in reader.samples(span):
            if run not in self.offsets_s:
                date = (local_time(unix_s) or "")[:19].replace("T", " ")
                self.began = self.began or date
                self.offsets_s[run] = times_s[-1] - record.time_s if times_s else 0.0
                if times_s:
                    self.restarts.append((times_s[-1], f"run {run}, {date[5:16]}", "tab:gray"))
                    times_s.append(times_s[-1])
            for panel, line, value in _points(record, info):
                if value is not None:
                    values = found.setdefault((panel, line), array("d"))
                    values.extend([math.nan] * (len(times_s) - len(values)))
                    values.append(value)
            times_s.append(self.offsets_s[run] + record.time_s)
            self.samples += 1
        panels: dict[str, dict[str, _Values]] = {name: {} for name in _ORDER}
        for (panel, line), values in found.items():
            values.extend([math.nan] * (len(times_s) - len(values)))
            panels.setdefault(panel, {})[line] = np.asarray(values)
        for panel, line in ((_VOLTAGE, "battery"), (_CURRENT, "battery"), (_HEAT, "FETs")):
            _drop_copies(panels[panel], line)
        self.times_s = np.asarray(times_s)
        self.panels = {name: lines for name, lines in panels.items() if lines}


def plot_samples(reader: StoreReader, span: Span, info: RigInfo, path: Path) -> tuple[int, str]:
    """Returns how many samples it shows, and of which runs."""
    series = _Series(reader, span, info)
    if not series.panels:
        raise reader.no_samples()
    times_s, (first, *later) = series.times_s, series.offsets_s
    unit, unit_s = next((u for u in _TIME_UNITS if np.ptp(times_s) > 3 * u[1]), ("s", 1.0))
    runs = f"runs {first} to {later[-1]}" if later else f"run {first}"
    marks = [*series.restarts[-_MOST_MARKS:], *_trips(reader, span, series)[-_MOST_MARKS:]]
    marks = sorted((time_s / unit_s, label, colour) for time_s, label, colour in marks)
    title = f"{info.title}, {runs}, from {series.began}"
    with figure(path, rows=len(series.panels), title=title) as axes:
        for plot, (name, lines) in zip(axes, series.panels.items(), strict=True):
            _draw(plot, name, times_s / unit_s, lines)
            if name == _CELLS and info.limits:
                _draw_limits(plot, info.limits)
            for time, _, colour in marks:
                plot.axvline(time, color=colour, linewidth=0.8, linestyle=":")
        _label(axes[0], marks)
        axes[-1].set_xlabel(f"Time in the {'runs, end to end' if later else 'run'} ({unit})")
    return series.samples, runs


def _points(record: Record, info: RigInfo) -> Iterator[tuple[str, str, float | None]]:
    """Each value, with its panel and its line."""
    for cell, cell_v in enumerate(record.cells_v, start=1):
        yield _CELLS, str(cell), cell_v
    if not info.cells:
        yield _VOLTAGE, "battery", record.pack_v
    yield _CURRENT, "battery", record.current_a
    for number, temperature_c in enumerate(record.temperatures_c, start=1):
        yield _HEAT, f"thermistor {number}", temperature_c
    yield _HEAT, "FETs", record.fet_temperature_c
    for name, value in record.sensors.items():
        yield _panel_of(name), label_of(name), value
    yield _CHARGE, "battery", record.soc and 100 * record.soc
    if result := record.insulation:
        for side, ohm in (("positive", result.r_pos), ("negative", result.r_neg)):
            if ohm.value is not None:
                yield _INSULATION, side, ohm.value
            else:
                yield _INSULATION, f"{side}, at least", ohm.low or None
    for row, closed in enumerate((record.discharge_fet, record.charge_fet)):
        yield _FETS, str(row), None if closed is None else _FET_SPACING * row + closed


def _drop_copies(lines: dict[str, _Values], original: str) -> None:
    """The sensor that a reading comes from would only be drawn over it."""
    for name in lines.keys() - {original} if original in lines else ():
        if np.allclose(lines[name], lines[original], rtol=0, atol=0.0051, equal_nan=True):
            del lines[name]


def _panel_of(sensor: str) -> str:
    symbol, measures, _ = unit_of(sensor)
    if not symbol:
        return label_of(sensor)
    return _CURRENT if symbol == "A" else f"{measures.title()} ({symbol})"


def _envelope(times: _Values, values: _Values) -> tuple[_Values, _Values]:
    """Fewer points that still show every peak."""
    if len(times) <= _MOST_POINTS:
        return times, values
    edges = np.linspace(times[0], times[-1], _MOST_POINTS // 2, endpoint=False)
    starts = np.unique(np.searchsorted(times, edges))
    extremes = (np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts))
    return np.repeat(times[starts], 2), np.column_stack(extremes).ravel()


def _draw(plot: "Axes", name: str, times: _Values, lines: dict[str, _Values]) -> None:
    for number, (label, values) in enumerate(lines.items()):
        plot.plot(
            *_envelope(times, values),
            label=literal(label),
            linewidth=1,
            color=_COLOURS[number % len(_COLOURS)],
            linestyle="-" if number < 10 else "--",
            drawstyle="steps-post" if name == _FETS else "default",
        )
    plot.set_ylabel(literal(name))
    plot.ticklabel_format(useOffset=False)
    if name == _INSULATION:
        plot.set_yscale("log")
    if name == _FETS:
        labels = [
            f"{fet} {state}" for fet in ("discharge", "charge") for state in ("open", "closed")
        ]
        plot.set_yticks([0, 1, _FET_SPACING, _FET_SPACING + 1], labels, fontsize="small")
    elif list(lines) != ["battery"]:
        columns = math.ceil(len(lines) / 8)
        plot.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", ncols=columns)


def _draw_limits(plot: "Axes", limits: PackLimits) -> None:
    low_v, high_v = plot.get_ylim()
    named = {"undervoltage": limits.undervoltage_v, "overvoltage": limits.overvoltage_v}
    for name, limit_v in named.items():
        if low_v - _NEAR_LIMIT_V < limit_v < high_v + _NEAR_LIMIT_V:
            plot.axhline(limit_v, color="tab:red", linewidth=0.8, linestyle="--")
            plot.annotate(
                f"{name} limit",
                (0.005, limit_v),
                xycoords=("axes fraction", "data"),
                color="tab:red",
                fontsize="small",
                va="top" if name == "overvoltage" else "bottom",
            )


def _trips(reader: StoreReader, span: Span, series: _Series) -> list[_Mark]:
    return [
        (time_s, event.cause, "tab:red")
        for event in reader.events()
        if event.kind is EventKind.TRIP
        and event.run in series.offsets_s
        and span.first_id <= event.run << CYCLE_BITS | (event.cycle or 0) <= span.last_id
        and (time_s := series.offsets_s[event.run] + event.time_s) >= series.times_s[0] - 1
    ]


def _label(plot: "Axes", marks: list[_Mark]) -> None:
    """Marks too close for a label each share one, which names a trip if there is one."""
    left, right = plot.get_xlim()
    groups: list[list[_Mark]] = []
    for mark in marks:
        if not groups or mark[0] - groups[-1][0][0] > _LABEL_WIDTH * (right - left):
            groups.append([])
        groups[-1].append(mark)
    for group in groups:
        _, label, colour = max(group, key=lambda mark: mark[2] == "tab:red")
        plot.annotate(
            literal(label) + f" +{len(group) - 1}" * (len(group) > 1),
            (group[0][0], 1.02),
            xycoords=("data", "axes fraction"),
            color=colour,
            fontsize="small",
            rotation=90,
            horizontalalignment="center",
        )
