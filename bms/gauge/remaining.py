"""How much charge can still be drawn: the learned model, run down to the cut-off at the load.

A real cut-off is surer than any model, so what the model got wrong at the last one is kept and
allowed for. Charge is a fraction of the rated capacity.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from packhal.bms.gauge import states as st
from packhal.bms.gauge.circuit import GRID, NEAR_EMPTY_SHARE
from packhal.bms.gauge.curves import Window
from packhal.bms.gauge.display import IDLE_C_RATE, MeanLoad, clamp
from packhal.bms.gauge.filter import SLOW_FOLLOWS_FAST, PackFilter
from packhal.bms.gauge.learned import Saved, keeps_capacity
from packhal.bms.gauge.model import Floats, coldness
from packhal.bms.gauge.prior import Prior

_USUAL_LOAD_S = 600.0
_GENTLE_C_RATE = 0.2
_PEAK_SIGMAS = 2.0
_STEADY_SHARE = 0.2
_STEADY_S = 60.0
# Where nobody has said what the cut-off is: for a lasting load, and for its peaks.
_CUT_OFF_V = {"nmc": (3.0, 2.7), "lfp": (2.5, 2.3)}
_LOWEST_CUT_OFF_V = {"nmc": 2.5, "lfp": 2.0}
# This close to the cut-off, a steady load's voltage tells what is left, within these factors.
_NEAR_V = 0.3
_NEAR_FACTORS = (0.6, 1.5)
_ALERT_STEP_V = 0.04
_REACHED = 0.01
_REACHED_V = 0.02
_FOLLOW_CUT_OFF_S = 12 * 3600.0
_FORGET_AFTER_CHARGE = 100.0
_REFRESH_S = 600.0
_REFRESH_CHARGE = 0.04
_AMPLE = 0.15


class Charge(NamedTuple):
    left: float
    room: float
    held_back: float
    """What the present load or cold puts out of reach, beyond what the last cut-off left."""

    cell: int
    """The one that will be empty first, counted from 0."""

    mean_v: float
    """The pack's mean voltage while `left` is drawn."""


class _Limits(NamedTuple):
    """Where the model expects each cell to be cut off."""

    empty_socs: Floats
    full_soc: float
    curves_v: Floats
    """Each cell's voltage under the mean load, made to rise along `GRID`."""

    cut_off_v: float
    c_rate: float


class Forecast:
    """Allows for the load of the present discharge, or else of the last one."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        self.window = Window()
        self.load = MeanLoad(_USUAL_LOAD_S)
        self.load.mean = self._lasting_c_rate = -_GENTLE_C_RATE
        self.lowest_v = 5.0
        self.shortfall = 0.0
        """How much sooner than the model expects the cut-off comes."""
        self.unusable = 0.0
        """What the last cut-off left in the emptiest cell."""
        self.at_cut_off = False
        """A steady load has brought a cell down to the cut-off."""
        self.alert_v = 0.0
        """A cell below this is falling fast towards the cut-off, and cannot wait for a block."""
        self._limits: _Limits | None = None
        self._limits_age = 0.0
        self._latest: tuple[float, float] | None = None
        self._steady_v: float | None = None
        self._dip_v = math.inf
        self._ended_v = 0.0
        self._since_cut_off: float | None = None
        self._cut_off_age_s = self._cut_off_c = 0.0

    def add(self, step_s: float, c_rate: float, mean_c_rate: float, lowest_v: float) -> None:
        self._latest = None
        if c_rate < -IDLE_C_RATE and mean_c_rate < -IDLE_C_RATE:
            load = self.load
            load.add(step_s, c_rate)
            # A new load may be a mere burst, so it counts as a peak until it has lasted.
            to_go_s = _STEADY_S - load.age_s
            share = step_s / (step_s + to_go_s) if to_go_s > 0 else 1.0
            self._lasting_c_rate += share * (load.mean - self._lasting_c_rate)
            self._latest = (c_rate, lowest_v)
            if lowest_v < self._dip_v:
                self._dip_v = lowest_v
                self.lowest_v = min(self.lowest_v, lowest_v)

    def recharged(self) -> None:
        """Where nobody has said what the cut-off is, the deepest discharge so far shows it."""
        if self.lowest_v < _CUT_OFF_V[self.prior.model.chemistry][0]:
            self._ended_v = self.lowest_v

    def count(self, seconds: float, charge: float) -> None:
        """Take in a block's length and net charge."""
        self._steady_v, load = None, self.load
        if self._latest is not None and load.age_s >= _STEADY_S:
            c_rate, lowest_v = self._latest
            if max(load.variance, (c_rate - load.mean) ** 2) < (_STEADY_SHARE * load.mean) ** 2:
                self._steady_v = lowest_v
            self._latest = None
        self._limits_age += seconds / _REFRESH_S + abs(charge) / _REFRESH_CHARGE
        keep = math.exp(-abs(charge) / _FORGET_AFTER_CHARGE)
        self.shortfall *= keep
        self.unusable *= keep
        if self._since_cut_off is not None:
            self._since_cut_off += charge
            self._cut_off_age_s += seconds
            if self._cut_off_age_s > _FOLLOW_CUT_OFF_S or (charge < 0 and self._steady_v):
                self._since_cut_off = None

    def save(self) -> dict[str, Any]:
        return {
            "load_c_rate": self._lasting_c_rate,
            "load_variance": self.load.variance,
            "lowest_v": self.lowest_v,
            "unusable": min(self.unusable, 5),
            "shortfall": clamp(self.shortfall, -5, 5),
        }

    def restore(self, saved: Saved, rated_ah: float) -> None:
        ratio = saved.capacity_ah / rated_ah
        self.load.mean = self._lasting_c_rate = clamp(saved.load_c_rate * ratio, -1000, 0)
        self.load.variance, self.lowest_v = saved.load_variance, saved.lowest_v
        if keeps_capacity(saved, rated_ah) or ratio == 1:
            self.shortfall, self.unusable = saved.shortfall * ratio, saved.unusable * ratio

    def restart(self) -> None:
        """The count has been broken, or the window has changed."""
        self._limits = self._since_cut_off = self._steady_v = None

    def charge(self, pack: PackFilter, temperature_c: float) -> Charge:
        layout, limits = self.prior.layout, self._limits
        weights, means = pack.mixture.weights, pack.mixture.means
        depths, sizes = pack.mean[layout.depth], weights @ (1 / means[:, layout.fade])
        if (
            limits is None
            or self._limits_age >= 1
            or abs(self._lasting_c_rate - limits.c_rate) > _STEADY_SHARE * abs(limits.c_rate)
            or (self._steady_v is not None and self._steady_v < limits.cut_off_v + _NEAR_V)
        ):
            limits = self._limits = self._find_limits(pack, temperature_c)
            self._limits_age = 0.0
            if self._since_cut_off is not None:
                # The filter goes on learning from that cut-off while the pack rests and charges.
                then = self._find_limits(pack, self._cut_off_c)
                expected = float(((1 - then.empty_socs) * sizes - depths).min())
                self.shortfall = expected - self._since_cut_off

        lefts = ((1 - limits.empty_socs) * sizes - depths).tolist()
        cell = lefts.index(expected := min(lefts))
        size, curve_v = float(sizes[cell]), limits.curves_v[cell]
        self.at_cut_off, self.alert_v = False, 0.0
        if self._steady_v is not None:
            self.alert_v = min(self._steady_v - _ALERT_STEP_V, limits.cut_off_v + _NEAR_V)
            self._compare(expected, size, curve_v, limits.cut_off_v, self._steady_v, temperature_c)
        elif expected - self.shortfall < _AMPLE:
            self._check_peaks(expected, temperature_c)
        self._dip_v = math.inf
        left = max(expected - self.shortfall, 0.0)
        beyond_reach = max(size - float(depths[cell]) - left, 0.0)
        if self._since_cut_off is not None:
            self.unusable = beyond_reach
        room = max(min((depths - (1 - limits.full_soc) * sizes).tolist()), 0.0)
        spacing = float(GRID[1] - GRID[0])
        last = int(clamp((1 - depths[cell] / size - GRID[0]) / spacing + 1, 1, len(GRID)))
        first = max(last - 1 - int(left / size / spacing), 0)
        mean_v = float(limits.curves_v[:, first:last].sum()) / (last - first)
        return Charge(left, room, max(beyond_reach - self.unusable, 0.0), cell, mean_v)

    def _compare(
        self,
        expected: float,
        size: float,
        curve_v: Floats,
        cut_off_v: float,
        volts: float,
        temperature_c: float,
    ) -> None:
        """Hold the charge that the model `expected` to be left against a steady load's voltage."""
        near_v = cut_off_v + _NEAR_V
        if volts > near_v and expected - self.shortfall > _AMPLE:
            return
        empty_soc, soc = np.interp((cut_off_v, min(volts, near_v)), curve_v, GRID).tolist()
        seen = max(soc - empty_soc, 0.0) * size
        least, most = (factor * seen for factor in _NEAR_FACTORS)
        left = clamp(expected - self.shortfall, least, most if volts < near_v else math.inf)
        self.shortfall = expected - left
        if volts < near_v and left < _REACHED:
            self.at_cut_off = True
            self._since_cut_off, self._cut_off_age_s, self._cut_off_c = left, 0.0, temperature_c

    def _check_peaks(self, expected: float, temperature_c: float) -> None:
        """An unsteady load meets the cut-off at one of its peaks."""
        reached_v = (self.window.empty_v or self._ended_v) + _REACHED_V
        if self._dip_v < reached_v:
            self.shortfall = expected
            self._since_cut_off, self._cut_off_age_s, self._cut_off_c = 0.0, 0.0, temperature_c
        elif expected - self.shortfall > _REACHED:
            self.alert_v = reached_v

    def _find_limits(self, pack: PackFilter, temperature_c: float) -> _Limits:
        prior, window, mean = self.prior, self.window, pack.mean
        chemistry = prior.model.chemistry
        rest_v = pack.response.rest_v(mean)
        load = self._lasting_c_rate
        peak = self.load.mean - _PEAK_SIGMAS * math.sqrt(self.load.variance)
        if window.empty_v is None:
            seen_v = max(self.lowest_v, _LOWEST_CUT_OFF_V[chemistry])
            lasting_v, peak_v = (min(volts, seen_v) for volts in _CUT_OFF_V[chemistry])
        else:
            lasting_v = peak_v = window.empty_v

        medium, slow, near_empty, cold, diffusion = mean[st.MEDIUM : st.OFFSET].tolist()
        scale = 1 + cold * 1000 * coldness(temperature_c)
        shares = np.array(
            [
                (scale, scale + medium, scale + slow),
                (near_empty, near_empty, near_empty),
                (1.0, SLOW_FOLLOWS_FAST, SLOW_FOLLOWS_FAST),
            ]
        )

        def run_down(c_rate: float, cut_off_v: float) -> tuple[Floats, Floats]:
            parts_v, surface_c_rate = pack.circuit.under_load(load, c_rate, temperature_c)
            load_v, empty_v, own_v = shares @ parts_v
            load_v = (
                load_v + empty_v * NEAR_EMPTY_SHARE + mean[prior.layout.resistance, None] * own_v
            )
            curves_v = _rising(rest_v + np.minimum(load_v, 0))
            socs = np.array([np.interp(cut_off_v, curve_v, GRID) for curve_v in curves_v])
            return curves_v, np.maximum(socs - diffusion * surface_c_rate, 0)

        curves_v, empty_socs = run_down(load, lasting_v)
        if peak < (1 + _STEADY_SHARE) * load:
            empty_socs = np.maximum(empty_socs, run_down(peak, peak_v)[1])
        full_soc = 1.0
        if window.stops_short(chemistry):
            full_soc = min(float(np.interp((window.full_v or 0) - 0.01, _rising(rest_v), GRID)), 1)
        return _Limits(empty_socs, full_soc, curves_v, lasting_v, load)


def _rising(curves_v: Floats) -> Floats:
    """A discharge ends where it first meets the cut-off, so a dip counts for all below it."""
    return np.minimum.accumulate(curves_v[..., ::-1], axis=-1)[..., ::-1]
