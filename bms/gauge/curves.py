"""Rest voltage against state of charge, and the generic curves of each chemistry."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from packhal.hal import ConfigError

# How far a real cell at rest lies from its chemistry's generic curve, one sigma.
_CURVE_SIGMA_V = {"nmc": 0.03, "lfp": 0.015}
# A typical cell's resistance times its capacity; believed to within its own size.
_TYPICAL_OHM_AH = 0.1
_UNKNOWN_C_RATE = 1.0
# TIDA-00449 design guide, 4.2.6.5: 32, 34, 36 and 38 V for ten cells.
_STEPS_V = (3.2, 3.4, 3.6, 3.8)


def interpolate(x: float, xs: Sequence[float], ys: Sequence[float]) -> float:
    """Like `numpy.interp`, and several times quicker for one value."""
    above = bisect_right(xs, x)
    if above == 0:
        return ys[0]
    if above == len(xs):
        return ys[-1]
    below = above - 1
    return ys[below] + (ys[above] - ys[below]) * (x - xs[below]) / (xs[above] - xs[below])


class RestCurve:
    """A rest voltage that rises with the state of charge."""

    def __init__(self, socs: Sequence[float], volts: Sequence[float]) -> None:
        self._socs = list(socs)
        self._volts = list(volts)
        slices = (
            (soc1 - soc0) * (v0 + v1) / 2
            for (soc0, v0), (soc1, v1) in pairwise(zip(socs, volts, strict=True))
        )
        self._energies = list(accumulate(slices, initial=0.0))

    def soc(self, rest_v: float) -> float:
        return interpolate(rest_v, self._volts, self._socs)

    def rest_v(self, soc: float) -> float:
        return interpolate(soc, self._socs, self._volts)

    def wh_per_ah(self, low_soc: float, high_soc: float) -> float:
        """The energy between two states of charge, for each Ah of capacity."""
        return interpolate(high_soc, self._socs, self._energies) - interpolate(
            low_soc, self._socs, self._energies
        )


_SOCS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.98, 1.0)
GENERIC_CURVES = {
    "nmc": RestCurve(
        _SOCS, (3.0, 3.18, 3.3, 3.39, 3.49, 3.57, 3.63, 3.7, 3.79, 3.88, 3.97, 4.07, 4.15, 4.18)
    ),
    "lfp": RestCurve(
        _SOCS,
        (2.5, 2.89, 3.08, 3.2, 3.24, 3.275, 3.29, 3.297, 3.303, 3.318, 3.335, 3.34, 3.36, 3.45),
    ),
}

NICKEL_FAMILIES = (
    (0.76, GENERIC_CURVES["nmc"]),
    # Cobalt oxide, as in most pouch cells: flat at 3.8 V, and then a cliff.
    (
        0.14,
        RestCurve(
            _SOCS, (3.0, 3.45, 3.66, 3.69, 3.74, 3.77, 3.79, 3.82, 3.87, 3.93, 4, 4.08, 4.16, 4.18)
        ),
    ),
    # Blends with manganese spinel, which stay high for longest.
    (
        0.07,
        RestCurve(
            _SOCS, (3.0, 3.3, 3.45, 3.57, 3.7, 3.8, 3.87, 3.92, 3.96, 4, 4.06, 4.11, 4.16, 4.18)
        ),
    ),
)
"""The odds and the typical curve of each kind of cell that is charged to 4.2 V."""

_USUAL_EMPTY_V = {"nmc": (2.3, 3.6), "lfp": (1.8, 3.2)}
_USUAL_FULL_V = {"nmc": (3.8, 4.27), "lfp": (3.3, 3.85)}
_SHORT_V = {"nmc": 0.02, "lfp": 0.07}
CHARGE_V = {"nmc": 4.2, "lfp": 3.5}
"""A charge that ends at this voltage leaves an ordinary cell full."""


class Window(NamedTuple):
    """The cell voltages at which a discharge and a charge end, where they are known."""

    empty_v: float | None = None
    full_v: float | None = None

    def suits(self, chemistry: str) -> bool:
        """False for cells that only borrow the chemistry's name, such as LiHV or sodium-ion."""
        ranges = (_USUAL_EMPTY_V[chemistry], _USUAL_FULL_V[chemistry])
        return all(
            v is None or low <= v <= high for v, (low, high) in zip(self, ranges, strict=True)
        )

    def stops_short(self, chemistry: str) -> bool:
        """Whether the user charges to a lower voltage than the cell could take."""
        return (
            self.suits(chemistry)
            and (self.full_v or 5.0) < CHARGE_V[chemistry] - _SHORT_V[chemistry]
        )


def curve_for(chemistry: str, window: Window) -> RestCurve:
    """The chemistry's generic curve, or the nickel one stretched over an unusual window."""
    if window.suits(chemistry):
        return GENERIC_CURVES[chemistry]
    shape, usual = GENERIC_CURVES["nmc"], GENERIC_CURVES[chemistry]
    high_v = (window.full_v or CHARGE_V[chemistry]) - 0.02
    low_v = min((window.empty_v or usual.rest_v(0)) + 0.25, high_v - 0.3)
    scale = (high_v - low_v) / (shape.rest_v(1) - shape.rest_v(0))
    return RestCurve(_SOCS, [high_v - scale * (shape.rest_v(1) - shape.rest_v(s)) for s in _SOCS])


def read_curve(
    curve: RestCurve, chemistry: str, cells_v: Sequence[float], c_rate: float | None
) -> tuple[list[float], list[tuple[float, float]], float]:
    """Each cell's charge from its voltage alone, its two-sigma range, and the widest sigma."""
    drop_v = _TYPICAL_OHM_AH * (c_rate or 0.0)
    drop_sigma_v = _TYPICAL_OHM_AH * _UNKNOWN_C_RATE if c_rate is None else drop_v
    doubt_v = 2 * math.hypot(_CURVE_SIGMA_V[chemistry], drop_sigma_v)
    rests_v = [volts - drop_v for volts in cells_v]
    socs = [curve.soc(volts) for volts in rests_v]
    ranges = [(curve.soc(volts - doubt_v), curve.soc(volts + doubt_v)) for volts in rests_v]
    sigma = max(
        max(soc - low, high - soc, 0.02) / 2 for soc, (low, high) in zip(socs, ranges, strict=True)
    )
    return socs, ranges, sigma


def usable_charge(
    socs: Sequence[float], capacities_ah: Sequence[float], curve: RestCurve
) -> tuple[float, float, float]:
    """Ah until the emptiest cell is empty, Ah until the fullest is full, and the pack's mean
    rest voltage over the first."""
    cells = list(zip(socs, capacities_ah, strict=True))
    remaining_ah = min([soc * ah for soc, ah in cells])
    room_ah = min([(1 - soc) * ah for soc, ah in cells])
    wh = sum([ah * curve.wh_per_ah(soc - remaining_ah / ah, soc) for soc, ah in cells])
    return remaining_ah, room_ah, wh / remaining_ah if remaining_ah else 0.0


def five_step_level(pack_v: float, cells: int) -> float:
    """What the board's LEDs would show: 0, 0.25, 0.5, 0.75 or 1, from the voltage alone.

    TI's steps suit nickel-based cells near rest; on LFP they mean nothing. `ConfigError` for
    fewer than one cell.
    """
    if cells < 1:
        raise ConfigError(f"a pack has at least one cell, not {cells}")
    return sum(pack_v / cells >= step_v - 1e-9 for step_v in _STEPS_V) / len(_STEPS_V)
