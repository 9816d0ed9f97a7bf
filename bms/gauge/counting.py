"""Counting from a rest-voltage start, for a cell that has no model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from packhal.bms.gauge.counters import Counters
from packhal.bms.gauge.curves import GENERIC_CURVES, Window, curve_for, read_curve, usable_charge
from packhal.bms.gauge.detectors import FullDetector
from packhal.bms.gauge.display import Display, PackEstimate, clamp
from packhal.bms.gauge.interface import ChargeState, GaugeInput
from packhal.bms.gauge.saved import Fraction, SavedState, read_state
from packhal.hal import ConfigError

_REST_C_RATE = 0.02
_REST_S = 1800.0
_OFFSET_C_RATE = 0.005
_GAIN_SIGMA = 0.03
_UNSEEN_C_RATE = 0.5
_TOLD_SIGMA = 0.015
_MAX_SIGMA = 0.5
_ESTIMATE_EVERY_S = 1.0


class _Saved(SavedState):
    cells_soc: tuple[Fraction, ...] | None
    soc_sigma: Fraction


class CountingGauge:
    """Reads each cell's charge off a generic rest-voltage curve, then counts.

    After half an hour at rest it reads the curve again, if that is by then the better guess.
    Without a current, it follows the voltage. It learns nothing about the cells.

    `chemistry` is "nmc" (NCA too) or "lfp", `cells` the number in series and `capacity_ah` the
    pack's rated capacity. `ConfigError` if one makes no sense.
    """

    def __init__(self, *, chemistry: str, cells: int, capacity_ah: float) -> None:
        if chemistry not in GENERIC_CURVES:
            raise ConfigError(f"the chemistry is {' or '.join(GENERIC_CURVES)}, not {chemistry!r}")
        self._counters = Counters(cells, capacity_ah)
        self._display = Display(self._counters)
        self._full = FullDetector(chemistry)
        self._window = Window()
        self._kind = f"counting {chemistry}"
        self._chemistry = chemistry
        self._curve = GENERIC_CURVES[chemistry]
        self._socs: list[float] | None = None
        self._started = False
        self._was_stale = False
        self._uncounted = False
        self._start_sigma = 0.0
        self._drift = 0.0
        self._moved = 0.0
        self._rest_s = 0.0
        self._estimate: PackEstimate | None = None
        self._estimate_age_s = 0.0
        self._estimate_ah = 0.0

    def update(self, sample: GaugeInput) -> ChargeState:
        """Take the next moment in. `ConfigError` for the wrong number of cells."""
        counters = self._counters
        step_s, c_rate, cells_v = counters.check(sample)
        if (sample.empty_v, sample.full_v) != self._window and cells_v is not None:
            self._window = Window(sample.empty_v, sample.full_v)
            self._curve = curve_for(self._chemistry, self._window)
            self._full.set_window(self._window)
        counters.count(step_s, c_rate or 0.0)
        self._display.add(step_s, c_rate)
        self._count(step_s, c_rate, sample.bleed_a)
        self._estimate_age_s += step_s
        uncounted = c_rate is None and self._estimate_age_s >= _ESTIMATE_EVERY_S
        if cells_v is not None and (not self._started or self._rest_s >= _REST_S or uncounted):
            self._read_curve(cells_v, c_rate)
        if cells_v is not None and c_rate is not None:
            self._notice_full(step_s, c_rate, max(cells_v), cut_off=sample.cut_off == "full")
        if self._started and (self._estimate is None or self._estimate_age_s >= _ESTIMATE_EVERY_S):
            self._refresh()
        moved_ah = counters.counted_ah - self._estimate_ah
        return self._display.report(
            self._estimate, moved_ah, full=self._full.full, empty=sample.cut_off == "empty"
        )

    def set_soc(self, soc: float) -> None:
        """Take the pack's charge to be `soc`. `ConfigError` unless it is from 0 to 1."""
        self._display.set_soc(soc)
        self._full.full = False
        self._place(soc)

    def save(self) -> dict[str, Any]:
        """All that should outlive a restart, as versioned JSON data."""
        return _Saved(
            kind=self._kind,
            **self._counters.save(),
            shown_soc=self._display.soc,
            cells_soc=None if self._socs is None else tuple(self._socs),
            soc_sigma=self._sigma(),
        ).model_dump(mode="json")

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from `save`, unless the first voltages contradict it.

        `ConfigError` if it is damaged or belongs to another pack.
        """
        saved = read_state(_Saved, state, kind=self._kind, cells=self._counters.cells)
        if saved.cells_soc is not None and len(saved.cells_soc) != saved.cells:
            raise ConfigError("the saved gauge state is damaged: cells are missing")
        self._counters.restore(saved)
        self._display.soc = saved.shown_soc
        self._socs = None if saved.cells_soc is None else list(saved.cells_soc)
        self._start_sigma = saved.soc_sigma

    def _place(self, soc: float) -> None:
        """Bring the pack to `soc`, with its cells as far apart as before."""
        socs = self._socs or [0.5] * self._counters.cells
        change = soc * (min(socs) + 1 - max(socs)) - min(socs)
        self._socs = [clamp(cell + change, 0.0, 1.0) for cell in socs]
        self._start_sigma, self._drift, self._moved = _TOLD_SIGMA, 0.0, 0.0
        self._started, self._estimate = True, None

    def _notice_full(
        self, step_s: float, c_rate: float, highest_v: float, *, cut_off: bool
    ) -> None:
        ended = self._full.add(step_s, c_rate, highest_v, cut_off=cut_off)
        if ended is not None and self._full.fills_the_cell:
            self._place(1 - self._full.shortfall(ended))

    def _sigma(self) -> float:
        sigma = math.hypot(self._start_sigma, self._drift, _GAIN_SIGMA * self._moved)
        return min(sigma, _MAX_SIGMA)

    def _count(self, step_s: float, c_rate: float | None, bleed_a: Sequence[float] | None) -> None:
        hours = step_s / 3600
        self._uncounted &= c_rate is None
        resting = c_rate is not None and abs(c_rate) < _REST_C_RATE
        self._rest_s = self._rest_s + step_s if resting else 0.0
        self._drift += hours * (_UNSEEN_C_RATE if c_rate is None else _OFFSET_C_RATE)
        if self._socs is None:
            return
        gained = (c_rate or 0.0) * hours
        self._moved += gained
        socs = [soc + gained for soc in self._socs]
        if bleed_a is not None:
            per_amp = hours / self._counters.capacity_ah
            socs = [soc - amps * per_amp for soc, amps in zip(socs, bleed_a, strict=True)]
        if min(socs) < 0 or max(socs) > 1:
            socs = [clamp(soc, 0.0, 1.0) for soc in socs]
        self._socs = socs

    def _read_curve(self, cells_v: Sequence[float], c_rate: float | None) -> None:
        socs, ranges, sigma = read_curve(self._curve, self._chemistry, cells_v, c_rate)
        slack = 2 * self._sigma() + 0.02
        contradicted = self._socs is None or any(
            not low - slack <= soc <= high + slack
            for soc, (low, high) in zip(self._socs, ranges, strict=True)
        )
        if not self._started and self._socs is not None:
            self._was_stale = contradicted
            self._display.soc = None if contradicted else self._display.soc
        if contradicted or sigma < self._sigma() or (c_rate is None and self._uncounted):
            self._socs, self._start_sigma = socs, sigma
            self._drift = self._moved = 0.0
            self._uncounted = c_rate is None
            self._estimate = None
        self._started = True
        self._rest_s = 0.0

    def _refresh(self) -> None:
        socs = tuple(self._socs or ())
        capacities_ah = [self._counters.capacity_ah] * len(socs)
        usable = usable_charge(socs, capacities_ah, self._curve)
        self._estimate = PackEstimate(
            socs, self._sigma(), *usable, saved_state_was_stale=self._was_stale
        )
        self._estimate_age_s = 0.0
        self._estimate_ah = self._counters.counted_ah
