"""One insulation measurement for a command: taking it, its samples as a table, and its words."""

import math
from pathlib import Path

from packhal.bms.insulation import Estimate, InsulationResult, Trace
from packhal.bms.insulation.trace import MAX_SAMPLES, from_rows
from packhal.hal import ConfigError, PackhalError
from packhal.tools.files import write_csv
from packhal.tools.rig import Rig
from packhal.tools.rig.loading import LoadedRig
from packhal.tools.rig.supervision import insulation_monitor
from packhal.tools.signals import stop_on_signals
from packhal.tools.tables import Column, TableOptions, open_table

_OUTPUT_LIMITS_V = (-50.0, 50.0)
_COLUMNS = (
    Column("time_s", "s", aliases=("t",), rising=True),
    Column("s1", "flag"),
    Column("s2", "flag"),
    Column("iso_pos_v", "V", limits=_OUTPUT_LIMITS_V),
    Column("iso_neg_v", "V", limits=_OUTPUT_LIMITS_V),
    Column("battery_v", "V", aliases=("hv batt", "battery voltage"), limits=(-5e3, 5e3)),
)
_PREFIXES = {-4: "p", -3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G", 4: "T"}


def check_bridge(loaded: LoadedRig) -> None:
    if not loaded.settings.measures_insulation:
        raise ConfigError("--insulation needs a rig with an insulation bridge, such as demo-hv")


def measure_insulation(rig: Rig) -> tuple[InsulationResult, Trace]:
    """Closes the switches in turn, and leaves them open. `PackhalError` if it was cut short."""
    monitor = insulation_monitor(rig.parts)
    assert monitor is not None
    with stop_on_signals(lambda _: monitor.stop()):
        result = monitor.measure()
        if result.changed:
            result = monitor.measure()
    if monitor.last_trace is None:
        raise PackhalError(f"the insulation was not measured: {result.reason}")
    return result, monitor.last_trace


def write_trace(path: Path, trace: Trace, simulated: bool) -> None:
    """As `read_trace` takes it."""
    columns = [getattr(trace, column.name).tolist() for column in _COLUMNS]
    with write_csv(path, [*(column.name for column in _COLUMNS), "simulated"]) as table:
        table.write_all(
            [round(time_s - columns[0][0], 7), int(s1), int(s2), *volts, int(simulated)]
            for time_s, s1, s2, *volts in zip(*columns, strict=True)
        )


def read_trace(path: Path, options: TableOptions) -> Trace:
    """Raises `ConfigError`, naming the line, for a file that is no trace."""
    rows: list[tuple[float, ...]] = []
    with open_table(path, _COLUMNS, options) as table:
        for row in table:
            if rows and row[0] == rows[-1][0]:
                raise table.error("the time is that of the row before; it needs more digits")
            if len(rows) == MAX_SAMPLES:
                raise table.error(f"a trace has at most {MAX_SAMPLES} samples")
            rows.append(row)
    return from_rows(rows)


def describe_result(result: InsulationResult) -> str:
    """A few aligned lines, leaving out what was not measured."""
    rows = {"status": f"{result.status}: {result.reason}" if result.reason else result.status}
    if result.ohm_per_volt is not None and min(result.r_pos.low, result.r_neg.low) > 0:
        rows["insulation"] = f"{result.ohm_per_volt:.0f} Ω/V"
    if result.battery_v is not None:
        rows["battery"] = f"{result.battery_v:.1f} V"
    if result.r_pos != Estimate() or result.r_neg != Estimate():
        rows["R+"] = _describe_estimate(result.r_pos, "Ω")
        rows["R-"] = _describe_estimate(result.r_neg, "Ω")
        rows["Y capacitance"] = _describe_estimate(result.capacitance, "F")
    if result.offset_pos_v is not None and result.offset_neg_v is not None:
        rows["offsets"] = (
            f"ISO_POS {result.offset_pos_v * 1e3:+.2f} mV, "
            f"ISO_NEG {result.offset_neg_v * 1e3:+.2f} mV"
        )
    return "\n".join(f"{name:<15}{text}" for name, text in rows.items())


def _describe_estimate(estimate: Estimate, unit: str) -> str:
    low = _with_prefix(estimate.low, unit)
    if estimate.high is None:
        bounds = f"over {low}" if estimate.low else "cannot be observed"
    else:
        high = _with_prefix(estimate.high, unit)
        bounds = f"{low} to {high}" if estimate.low else f"under {high}"
    if estimate.value is None or not estimate.low:
        return bounds
    return f"{_with_prefix(estimate.value, unit):<10}(95 %: {bounds})"


def _with_prefix(value: float, unit: str) -> str:
    rounded = float(f"{value:.3g}")
    power = math.floor(math.log10(rounded) / 3) if rounded else 0
    power = min(max(power, min(_PREFIXES)), max(_PREFIXES))
    return f"{rounded / 1000**power:.3g} {_PREFIXES[power]}{unit}"
