"""The last minutes, as lines of braille dots."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from packhal.bms.probes import Role
from packhal.bms.snapshot import Record
from packhal.tools.dashboard.model import HISTORY_S, Model
from packhal.tools.dashboard.text import FAINT, NOTE, Line, beside, duration, heading
from packhal.tools.units import label_of, unit_of

_GAP = 2
_AXIS = 6
_MOST_SENSOR_PLOTS = 3
_STEPS_S = (1, 2, 5, 10)
_BLANK = 0x2800
# A braille cell's bits, by its column and then from the bottom up.
_DOTS = ((0x40, 0x04, 0x02, 0x01), (0x80, 0x20, 0x10, 0x08))

_Extremes = dict[int, tuple[float, float]]


def _short(value: float) -> str:
    return f"{value:z.1f}" if abs(value) < 99.9 else f"{value:.0f}"


def _power_of_ten(exponent: float) -> str:
    return f"{10**exponent:.0f}" if exponent < 4 else f"{10 ** (exponent - 3):.0f}k"


@dataclass(frozen=True, slots=True)
class _Plot:
    value: Callable[[Record], float | None]
    title: str

    least_span: float
    """Keeps noise from filling the plot."""

    label: Callable[[float], str] = _short
    logarithmic: bool = False


def _hottest_c(record: Record) -> float | None:
    return max((value for value in record.temperatures_c if value is not None), default=None)


def _ohm_per_volt(record: Record) -> float | None:
    return record.insulation.ohm_per_volt if record.insulation else None


_CURRENT = _Plot(lambda record: record.current_a, "Current A", 1.0)
_VOLTAGE = _Plot(lambda record: record.pack_v, "Voltage V", 1.0)
_HOTTEST = _Plot(_hottest_c, "Hottest °C", 4.0)
_INSULATION = _Plot(_ohm_per_volt, "Insulation Ω/V", 1.0, _power_of_ten, logarithmic=True)


def plots_panel(model: Model, width: int, height: int) -> list[Line]:
    if not (plots := _fitted(model)):
        return []
    each = (width - _GAP * (len(plots) - 1)) // len(plots)
    step_s = _step_s(model, 2 * (each - _AXIS))
    blocks = [(_plot(model, plot, step_s, each, height - 1), each) for plot in plots]
    spare = width - each * len(plots)
    return beside(blocks, spare // max(1, len(plots) - 1))


def _fitted(model: Model) -> list[_Plot]:
    info = model.info
    fitted = (
        (_CURRENT, model.measures(Role.CURRENT)),
        (_VOLTAGE, model.measures(Role.VOLTAGE)),
        (_HOTTEST, info.cells and info.insulation is None),
        (_INSULATION, info.insulation is not None),
    )
    return [plot for plot, wanted in fitted if wanted] or [
        _Plot(partial(_sensor, name), f"{label_of(name)} {unit_of(name).symbol}", 1.0)
        for name in list(model.record.sensors if model.record else ())[:_MOST_SENSOR_PLOTS]
    ]


def _sensor(name: str, record: Record) -> float | None:
    return record.sensors.get(name)


def _step_s(model: Model, dots: int) -> int:
    """The finest that shows all of the history, or as much of it as will fill the plot."""
    span_s = model.history[-1].time_s - model.history[0].time_s if model.history else 0
    steps_s = [step_s for step_s in _STEPS_S if step_s == 1 or step_s * dots <= HISTORY_S]
    return next((step_s for step_s in steps_s if step_s * dots > span_s), steps_s[-1])


def _plot(model: Model, plot: _Plot, step_s: int, width: int, rows: int) -> list[Line]:
    columns = max(1, width - _AXIS)
    extremes = _extremes(model, plot, step_s, 2 * columns)
    window = duration(2 * columns * step_s)
    if not extremes:
        return [heading(plot.title, width, window), [("no readings", FAINT)], *[[]] * (rows - 1)]
    low = min(low for low, _ in extremes.values())
    high = max(high for _, high in extremes.values())
    margin = max(0.0, plot.least_span - (high - low)) / 2
    low, high = low - margin, high + margin
    drawn = _draw(extremes, low, high, columns, rows)
    if rows == 1:
        span = f"{plot.label(low)}…{plot.label(high)}"
        return [heading(plot.title, width, span), [(" " * _AXIS + drawn[0], NOTE)]]
    labels = [plot.label(high), *[""] * (rows - 2), plot.label(low)]
    return [heading(plot.title, width, window)] + [
        [(f"{label:>{_AXIS - 1}} ", FAINT), (dots, NOTE)]
        for label, dots in zip(labels, drawn, strict=True)
    ]


def _extremes(model: Model, plot: _Plot, step_s: int, dots: int) -> _Extremes:
    """The least and the greatest value in each column of dots that has any; the last is now."""
    extremes: _Extremes = {}
    first = int(model.history[-1].time_s // step_s) - dots + 1 if model.history else 0
    for record in reversed(model.history):
        x, value = int(record.time_s // step_s) - first, plot.value(record)
        if x < 0:
            break
        if value is not None:
            value = math.log10(max(1.0, value)) if plot.logarithmic else value
            low, high = extremes.get(x, (value, value))
            extremes[x] = (min(low, value), max(high, value))
    return extremes


def _draw(extremes: _Extremes, low: float, high: float, columns: int, rows: int) -> list[str]:
    """Neighbours are joined up. A gap in the readings stays a gap."""
    grid = [[0] * columns for _ in range(rows)]
    scale = (4 * rows - 1) / (high - low)
    levels = {x: [round((v - low) * scale) for v in pair] for x, pair in extremes.items()}
    for x, (bottom, top) in levels.items():
        bottom_before, top_before = levels.get(x - 1, (bottom, top))
        for y in range(min(bottom, top_before + 1), max(top, bottom_before - 1) + 1):
            grid[y // 4][x // 2] |= _DOTS[x % 2][y % 4]
    return ["".join(chr(_BLANK + bits) if bits else " " for bits in row) for row in reversed(grid)]
