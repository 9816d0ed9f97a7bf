"""A circuit that changes during a measurement: noticing that at once, and what it still shows."""

import math
from typing import NamedTuple

import numpy as np

from packhal.bms.insulation.branch import Branch, white_noise
from packhal.bms.insulation.trace import Floats, Trace, integral, phases
from packhal.drivers.insulation_bridge import BridgeCircuit

_LEAST_SAMPLES = 12
_SIGMAS = 6.0
# This test is cruder than the fit, so it must not object to what the fit would accept.
_CHANGE_MARGIN = 3.0
_SETTLED_TIME_CONSTANTS = 5.0
_LEAST_DIP = 0.03  # Of the battery voltage.


class Dip(NamedTuple):
    """A terminal was pulled towards the chassis, by at most `ohm`, give or take `error_ohm`."""

    terminal: str
    ohm: float
    error_ohm: float


def has_changed(time_s: Floats, terminal_v: Floats, battery_v: Floats, allowed_v: float) -> bool:
    """Whether these samples of one phase are far from the response of any one circuit."""
    if len(time_s) < _LEAST_SAMPLES:
        return False
    errors_v, _ = _first_order_fit(time_s, terminal_v, battery_v)
    # What moves within a sample period is integrated badly.
    unresolved_v = np.abs(np.diff(terminal_v[:4])).max() / 4 + np.abs(np.diff(battery_v, 2)).max()
    limit_v = _CHANGE_MARGIN * allowed_v + _SIGMAS * white_noise(terminal_v) + unresolved_v
    return bool(np.abs(errors_v).max() > limit_v)


def has_settled(time_s: Floats, terminal_v: Floats, battery_v: Floats, allowed_v: float) -> bool:
    """Whether the transient of this phase is over, or there never was one."""
    if len(time_s) < _LEAST_SAMPLES:
        return False
    _, rate = _first_order_fit(time_s, terminal_v, battery_v)
    if rate * (time_s[-1] - time_s[0]) > _SETTLED_TIME_CONSTANTS:
        return True
    errors_v = terminal_v - battery_v * terminal_v.mean() / battery_v.mean()
    return bool(errors_v.std() < allowed_v / 2)


def _first_order_fit(time_s: Floats, terminal_v: Floats, battery_v: Floats) -> tuple[Floats, float]:
    """The residuals of the integrated node equation, and 1 / its time constant."""
    moved_v, swing_v = terminal_v - terminal_v.mean(), battery_v - battery_v.mean()
    terms = np.column_stack(
        (-integral(moved_v, time_s), integral(swing_v, time_s), swing_v, time_s - time_s[0])
    )
    terms -= terms.mean(axis=0)
    weights = np.linalg.lstsq(terms, moved_v, rcond=None)[0]
    return moved_v - terms @ weights, float(weights[0])


def deepest_dip(
    trace: Trace, sides: tuple[Branch, Branch], circuit: BridgeCircuit, battery_error_v: float
) -> Dip | None:
    """The lowest resistance that a fall of one terminal towards the chassis proves.

    A closed switch pushes the other terminal away from the chassis. If that one falls even so, its
    insulation carries all of the branch's current, besides that of the other insulation and of the
    Y capacitors. So Ohm's law gives an upper bound, whatever those are and however brief the fall.
    """
    dips = []
    for side, sign, terminal in zip(sides, (1, -1), ("negative", "positive"), strict=True):
        across_v = sign * (circuit.reference_v + side.offset_v - side.output_v) * side.gain
        pole_v = trace.battery_v - across_v - sign * circuit.reference_v
        error_v = battery_error_v + math.hypot(circuit.adc_linearity_v, side.noise_v) * side.gain
        for phase in phases(side.closed):
            index = _lowest_after_a_fall(pole_v[phase], trace.battery_v[phase])
            if index is not None and (current_a := across_v[phase][index] / side.series_ohm) > 0:
                ohm = max(pole_v[phase][index], 0.0) / current_a
                dips.append(Dip(terminal, float(ohm), float(error_v / current_a)))
    return min(dips, key=lambda dip: dip.ohm, default=None)


def _lowest_after_a_fall(pole_v: Floats, battery_v: Floats) -> int | None:
    """Its index, if there is one. Levels count only if two samples in a row reach them."""
    upper_v, lower_v = np.maximum(pole_v[1:], pole_v[:-1]), np.minimum(pole_v[1:], pole_v[:-1])
    # The battery's own movement can shift a terminal by as much through the Y capacitors.
    least_v = _LEAST_DIP * battery_v.mean() + np.ptp(battery_v)
    fallen = np.flatnonzero(np.maximum.accumulate(lower_v) - upper_v > least_v)
    if not fallen.size:
        return None
    pair = int(fallen[np.argmin(upper_v[fallen])])
    return pair + int(np.argmax(pole_v[pair : pair + 2]))
