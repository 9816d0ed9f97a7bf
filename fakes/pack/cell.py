"""An equivalent-circuit cell: an open-circuit voltage, a resistor, an RC pair and a heat store."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from packhal.fakes.pack import checks
from packhal.hal import ConfigError

THERMAL_TAU_S = 900.0
_JOULES_PER_KELVIN_AH = 22.0
_LINK_HEAT_SHARE = 0.5  # The rest goes into the bus bar.
_ZERO_C_K = 273.15
_ROOM_K = 298.15
_ACTIVATION_K = 2500.0  # Resistance doubles from 25 to 2 °C.


@dataclass(frozen=True)
class CellModel:
    """One cell at 25 °C. Its resistances double by 2 °C and halve by 52 °C.

    `ConfigError` if the curve does not rise or a value is out of range.
    """

    socs: Sequence[float]
    """Rising states of charge. Beyond its ends the curve goes straight on, down to 0 V."""

    ocvs_v: Sequence[float]
    """The rest voltage at each."""

    r0_ohm: float
    """The resistance that acts at once."""

    r1_ohm: float
    """The resistance that builds up with `tau_s`."""

    tau_s: float

    def __post_init__(self) -> None:
        for name in ("socs", "ocvs_v"):
            object.__setattr__(self, name, tuple(map(float, getattr(self, name))))
        if not len(self.socs) == len(self.ocvs_v) >= 2:
            raise ConfigError("a cell needs as many ocvs_v as socs, and at least two")
        if not all(map(math.isfinite, (*self.socs, *self.ocvs_v))):
            raise ConfigError("a cell's socs and ocvs_v must be finite")
        if any(low >= high for low, high in pairwise(self.socs)):
            raise ConfigError("a cell's socs must rise")
        if any(low > high for low, high in pairwise(self.ocvs_v)):
            raise ConfigError("a cell's ocvs_v must not fall as its socs rise")
        checks.positive("r0_ohm", self.r0_ohm)
        checks.within("r1_ohm", self.r1_ohm, 0)
        checks.positive("tau_s", self.tau_s)


# Typical shapes, not any maker's cell, continued into abuse at both ends.
# fmt: off
_CURVES = {
    "nmc": {
        -0.06: 0.0, -0.03: 2.0, -0.015: 2.6, 0.0: 3.0, 0.03: 3.25, 0.05: 3.34, 0.1: 3.44,
        0.2: 3.54, 0.3: 3.61, 0.4: 3.66, 0.5: 3.72, 0.6: 3.81, 0.7: 3.90, 0.8: 3.99, 0.9: 4.08,
        1.0: 4.19, 1.05: 4.32, 1.1: 4.5, 1.2: 5.0,
    },
    "lfp": {
        -0.04: 0.0, -0.015: 1.9, 0.0: 2.5, 0.02: 2.85, 0.05: 3.08, 0.1: 3.2, 0.2: 3.245,
        0.3: 3.275, 0.4: 3.29, 0.6: 3.30, 0.7: 3.32, 0.8: 3.333, 0.95: 3.345, 0.98: 3.38,
        1.0: 3.55, 1.01: 3.7, 1.1: 4.6,
    },
}
# fmt: on
_OHM_AMP_HOURS = {"nmc": (0.075, 0.042), "lfp": (0.045, 0.030)}
_GENERIC_TAU_S = 30.0


def generic_cell(chemistry: str, capacity_ah: float) -> CellModel:
    """A power-tool cell of that size."""
    if chemistry not in _CURVES:
        raise ConfigError(f"the chemistry must be nmc, lfp or a CellModel, not {chemistry!r}")
    curve = _CURVES[chemistry]
    r0_ohm, r1_ohm = (product / capacity_ah for product in _OHM_AMP_HOURS[chemistry])
    return CellModel(list(curve), list(curve.values()), r0_ohm, r1_ohm, _GENERIC_TAU_S)


def soc_at_rest(model: CellModel, volts: float) -> float:
    socs, ocvs_v = model.socs, model.ocvs_v
    row = min(max(bisect_left(ocvs_v, volts), 1), len(socs) - 1)
    rise_v = ocvs_v[row] - ocvs_v[row - 1]
    if rise_v == 0:
        if volts != ocvs_v[row]:
            raise ConfigError(f"this cell never rests at {volts} V")
        return socs[row]
    return socs[row] + (volts - ocvs_v[row]) * (socs[row] - socs[row - 1]) / rise_v


def steepest_upper_slope_v(model: CellModel) -> float:
    """Volts per unit of charge, in the half where a charger holds its voltage."""
    segments = zip(pairwise(model.socs), pairwise(model.ocvs_v), strict=True)
    slopes = [(v1 - v0) / (s1 - s0) for (s0, s1), (v0, v1) in segments if s1 > 0.5]
    return max(slopes, default=0.0)


class Cell:
    """The state of one parallel group."""

    def __init__(
        self, model: CellModel, parallel: int, capacity_ah: float, soc: float, temperature_c: float
    ) -> None:
        self.capacity_ah = capacity_ah
        self.soc = soc
        self.temperature_c = temperature_c
        self.held = False
        self.r0_ohm = model.r0_ohm / parallel
        self.r1_ohm = model.r1_ohm / parallel
        self.rc_v = 0.0
        self.bleed_siemens = 0.0
        self.leak_siemens = 0.0
        self.link_ohm = 0.0
        """A joint between the cell and its sense wire's tap, in the path of the pack's current."""
        self.source_v = 0.0
        """The voltage that the cell would show if the current stopped now."""
        self.ohm = 0.0
        self._model = model
        self._kelvin_per_watt = THERMAL_TAU_S / (_JOULES_PER_KELVIN_AH * capacity_ah)
        self._cold_factor = 1.0
        self._segment = (math.inf, -math.inf, 0.0, 0.0)
        self.refresh()

    def refresh(self) -> None:
        """Bring `source_v` and `ohm` into line with a state that was set from outside."""
        self.step(0.0, 0.0, 0.0, 0.0, 0.0)

    def step(
        self, pack_a: float, hours: float, rc_share: float, heat_share: float, ambient_c: float
    ) -> None:
        """Carry `pack_a` for `hours`, in which the two lags close those shares of their gaps."""
        leak_a = self.source_v * self.leak_siemens
        amps = pack_a - self.source_v * self.bleed_siemens - leak_a
        soc = self.soc = self.soc + amps * hours / self.capacity_ah
        rc_v = self.rc_v
        rc_v = self.rc_v = rc_v + (amps * self.r1_ohm * self._cold_factor - rc_v) * rc_share
        celsius = self.temperature_c
        if not self.held:
            watts = amps * (amps * self.ohm + rc_v) + leak_a * self.source_v
            watts += pack_a * pack_a * self.link_ohm * _LINK_HEAT_SHARE
            settled_c = ambient_c + watts * self._kelvin_per_watt
            celsius = self.temperature_c = celsius + (settled_c - celsius) * heat_share
        self._cold_factor = math.exp(
            _ACTIVATION_K / (celsius + _ZERO_C_K) - _ACTIVATION_K / _ROOM_K
        )
        self.ohm = self.r0_ohm * self._cold_factor
        low, high, intercept_v, slope_v = self._segment
        if not low <= soc <= high:
            low, high, intercept_v, slope_v = self._segment = self._find_segment()
        rest_v = intercept_v + slope_v * soc
        self.source_v = rest_v + rc_v if rest_v > 0 else rc_v

    def _find_segment(self) -> tuple[float, float, float, float]:
        socs, ocvs_v = self._model.socs, self._model.ocvs_v
        row = min(max(bisect_right(socs, self.soc), 1), len(socs) - 1)
        slope_v = (ocvs_v[row] - ocvs_v[row - 1]) / (socs[row] - socs[row - 1])
        return socs[row - 1], socs[row], ocvs_v[row] - slope_v * socs[row], slope_v
