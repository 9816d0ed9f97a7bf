"""The model-based gauge: feeds the filter, and starts it again when it has lost the thread."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from packhal.bms.gauge import learned, states
from packhal.bms.gauge.blocks import Block, Gatherer
from packhal.bms.gauge.circuit import SOCS, Circuit
from packhal.bms.gauge.counters import Counters
from packhal.bms.gauge.curves import RestCurve, Window, read_curve, usable_charge
from packhal.bms.gauge.detectors import FullDetector
from packhal.bms.gauge.display import IDLE_C_RATE, Display, PackEstimate, clamp
from packhal.bms.gauge.filter import PackFilter
from packhal.bms.gauge.health import Health
from packhal.bms.gauge.interface import ChargeState, GaugeInput
from packhal.bms.gauge.knee import check_knee
from packhal.bms.gauge.mixture import Mixture
from packhal.bms.gauge.model import FittedCell, Floats
from packhal.bms.gauge.prior import Prior
from packhal.bms.gauge.remaining import Forecast

_LOST_AFTER_CHARGE = 0.025
# A gap is a step that is both long and much longer than those before it.
_GAP_S = 300.0
_GAP_STEPS = 30.0
_REST_S = 3600.0
_IDLE_BEFORE_GAP_C_RATE = 0.1
_UNEASY_MISFIT = 4.0
_LOST_MISFIT = 40.0
_TRUST_SAVED = 0.99
_TRUST_LOST = 0.5
_TOLD_SIGMA = 0.005
_MAX_SIGMA = 0.5
_FOLLOW_VOLTAGE_SIGMA = 0.25
_KNEE_SIGMA = 0.015


class ModelGauge:
    """Estimates each cell's charge, and learns the cells' curve, capacity and resistance in use.

    `cells` is the number in series and `capacity_ah` the pack's rated capacity, to which the
    model's resistances are scaled. Set `stand_in` when the model was made for another cell of the
    same chemistry: the gauge then counts, with a wider `soc_sigma`, until it has learned more.
    Without a current it follows the voltage alone, with a very wide `soc_sigma`.
    `ConfigError` if an argument makes no sense.
    """

    def __init__(
        self, model: FittedCell, *, cells: int, capacity_ah: float, stand_in: bool = False
    ) -> None:
        self._counters = Counters(cells, capacity_ah)
        self._display = Display(self._counters)
        self._model, self._stand_in = model, stand_in
        self._kind = f"model {model.chemistry}"
        self._window = Window()
        self._prior = Prior(model, cells, self._window, stand_in=stand_in)
        self._gatherer = Gatherer(model)
        self._full = FullDetector(model.chemistry)
        self._forecast = Forecast(self._prior)
        self._health = Health(cells, capacity_ah)
        self._model_ohm = Circuit(self._prior.model).pulse_ohm_ah() / capacity_ah
        self._filter: PackFilter | None = None
        self._saved: learned.Saved | None = None
        self._packed: tuple[learned.Hypothesis, ...] | None = None
        self._told_soc: float | None = None
        self._charge_before_start = 0.0
        self._zero_before_start: tuple[float, float] | None = None
        self._checking_saved = False
        self._was_stale = False
        self._restart_trust: float | None = None
        self._uncounted_v: tuple[float, ...] | None = None
        self._usual_step_s = math.inf
        self._estimate: PackEstimate | None = None
        self._depth = self._depth_sigma = 0.0

    def update(self, sample: GaugeInput) -> ChargeState:
        """Take the next moment in. `ConfigError` for the wrong number of cells."""
        counters, gatherer = self._counters, self._gatherer
        step_s, c_rate, cells_v = counters.check(sample)
        if (sample.empty_v, sample.full_v) != self._window and cells_v is not None:
            self._set_window(Window(sample.empty_v, sample.full_v))
        gap = step_s > _GAP_S and step_s > _GAP_STEPS * self._usual_step_s
        if (gap or (c_rate is None and step_s > _GAP_S)) and gatherer.seconds:
            # The voltages so far say nothing of the time after the gap.
            self._advance(gatherer.close())
        self._usual_step_s = step_s or self._usual_step_s
        counted_s = self._bridge(step_s, c_rate) if gap and c_rate is not None else step_s
        self._display.add(counted_s, c_rate)
        if c_rate is None:
            c_rate, cells_v, self._uncounted_v = 0.0, None, cells_v or self._uncounted_v
            gatherer.miss(step_s)
        elif sample.disconnected and not c_rate:
            gatherer.zero(counted_s, (sample.current_a or 0.0) / counters.capacity_ah)
        if gatherer.unseen > _LOST_AFTER_CHARGE:
            self._restart_trust = _TRUST_LOST
        counters.count(counted_s, c_rate)
        if sample.bleed_a is not None and any(sample.bleed_a):
            per_amp = counted_s / (3600 * counters.capacity_ah)
            gatherer.bleed([amps * per_amp for amps in sample.bleed_a])

        if cells_v is None:
            gatherer.add(counted_s, c_rate, None, sample.temperature_c)
            if gatherer.is_due():
                self._advance(gatherer.close())
                self._follow_voltage()
            elif self._estimate is None:
                self._follow_voltage()
        elif self._filter is None or self._restart_trust is not None:
            gatherer.add(counted_s, c_rate, None, sample.temperature_c)
            self._advance(gatherer.close())
            self._start(c_rate, cells_v)
        else:
            self._measure(self._filter, counted_s, c_rate, cells_v, sample)
        if self._told_soc is not None and self._filter is not None and self._estimate is not None:
            self._take_told(self._told_soc, self._estimate)
        moved_ah = gatherer.charge * counters.capacity_ah
        return self._display.report(
            self._estimate, moved_ah, full=self._full.full, empty=sample.cut_off == "empty"
        )

    def rated_soc(self) -> tuple[float, float] | None:
        """The emptiest cell's estimate and sigma, unsmoothed, as a cycler would count it.

        That is 1 less the charge below full over the *rated* capacity, so a worn cell is empty
        before it reaches 0. None before the first readings.
        """
        if self._estimate is None:
            return None
        return clamp(1 - self._depth + self._gatherer.charge, 0.0, 1.0), self._depth_sigma

    def set_soc(self, soc: float) -> None:
        """Take the pack's charge to be `soc`. `ConfigError` unless it is from 0 to 1."""
        self._display.set_soc(soc)
        self._told_soc, self._full.full = soc, False

    def save(self) -> dict[str, Any]:
        """All that should outlive a restart, as versioned JSON data."""
        return self._remember().model_dump(mode="json")

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from `save`, before the first `update`. The rated capacity may have changed.

        If the first voltages contradict the saved charge, it is dropped and
        `ChargeState.saved_state_was_stale` says so; what was learned is kept.
        `ConfigError` if the state is damaged or belongs to another pack.
        """
        counters, health = self._counters, self._health
        saved = learned.read_saved(
            state, kind=self._kind, cells=counters.cells, stand_in=self._stand_in
        )
        counters.restore(saved)
        self._saved, self._filter, self._display.soc = saved, None, saved.shown_soc
        self._forecast.restore(saved, counters.capacity_ah)
        if saved.summary is not None:
            health.resistances_ohm = [cell.resistance_ohm for cell in saved.summary]
            if learned.keeps_capacity(saved, counters.capacity_ah):
                health.capacities_ah = [cell.capacity_ah for cell in saved.summary]

    def _remember(self) -> learned.Saved:
        fields: dict[str, Any] = self._counters.save() | {"shown_soc": self._display.soc}
        if self._filter is None or self._estimate is None:
            if self._saved is None:
                return learned.Saved(kind=self._kind, **fields)
            return self._saved.model_copy(update=fields | {"capacity_ah": self._saved.capacity_ah})
        if self._packed is None:
            self._packed = learned.pack(self._carry_over(self._filter), self._prior.layout)
        health = self._health
        summary = tuple(
            learned.CellSummary(
                soc=soc, soc_sigma=self._estimate.soc_sigma, capacity_ah=ah, resistance_ohm=ohm
            )
            for soc, ah, ohm in zip(
                self._estimate.cells_soc, health.capacities_ah, health.resistances_ohm, strict=True
            )
        )
        return learned.Saved(
            kind=self._kind,
            **fields,
            summary=summary,
            offset_a=self._filter.offset * self._counters.capacity_ah,
            checksum=self._prior.checksum,
            hypotheses=self._packed,
            **self._forecast.save(),
        )

    def _set_window(self, window: Window) -> None:
        prior = Prior(self._model, self._counters.cells, window, stand_in=self._stand_in)
        if prior.checksum != self._prior.checksum or prior.usual != self._prior.usual:
            if self._filter is not None:
                self._saved, self._filter = self._remember(), None
            self._prior = self._forecast.prior = prior
        self._window = self._forecast.window = window
        self._forecast.restart()
        self._full.set_window(window)

    def _bridge(self, step_s: float, c_rate: float) -> float:
        """For how much of a gap in the samples the current that ends it is taken to have flowed."""
        before, hours = self._display.load.mean, step_s / 3600
        change = abs(c_rate - before)
        went_on = change < 0.2 * abs(before) and abs(c_rate) * hours < 1
        brief = step_s < _REST_S and (went_on or abs(c_rate) * hours < 0.15)
        if brief or (went_on and abs(c_rate) > IDLE_C_RATE):
            self._gatherer.miss(step_s, min(0.1 + 3 * change, 1))
            return step_s
        # A pack that was idle when the samples stopped has most likely just rested.
        self._restart_trust = _TRUST_SAVED if abs(before) < _IDLE_BEFORE_GAP_C_RATE else _TRUST_LOST
        return 0.0

    def _measure(
        self,
        pack: PackFilter,
        step_s: float,
        c_rate: float,
        cells_v: tuple[float, ...],
        sample: GaugeInput,
    ) -> None:
        gatherer, lowest_v, highest_v = self._gatherer, min(cells_v), max(cells_v)
        gatherer.add(step_s, c_rate, cells_v, sample.temperature_c)
        self._forecast.add(step_s, c_rate, self._display.load.mean, lowest_v)
        ended = self._full.add(
            step_s, c_rate - pack.offset, highest_v, cut_off=sample.cut_off == "full"
        )
        if ended is not None:
            self._forecast.recharged()
        if ended is not None and self._full.fills_the_cell:
            shortfall = self._full.shortfall(ended)
            self._advance(
                gatherer.close(), (cells_v.index(highest_v), 1 - shortfall, shortfall / 2)
            )
        elif lowest_v < self._forecast.alert_v or gatherer.is_due(
            urgent=pack.misfit > _UNEASY_MISFIT
        ):
            self._advance(gatherer.close())

    def _take_told(self, soc: float, estimate: PackEstimate) -> None:
        """`soc` is the share of the usable charge, as it is shown."""
        left_ah = estimate.remaining_ah + estimate.held_back_ah
        change_ah = soc * (left_ah + estimate.room_ah) - left_ah
        cell = estimate.cells_soc.index(lowest := min(estimate.cells_soc))
        lowest += change_ah / (self._health.capacities_ah[cell] or self._counters.capacity_ah)
        self._told_soc, self._checking_saved = None, False
        self._advance(self._gatherer.close(), (cell, clamp(lowest, 0.0, 1.0), _TOLD_SIGMA))

    def _advance(self, block: Block, known: tuple[int, float, float] | None = None) -> None:
        """`known` is a cell, its state of charge at the block's end, and the sigma of that."""
        pack = self._filter
        if pack is None:
            self._charge_before_start += block.charge
            self._zero_before_start = block.zero or self._zero_before_start
            return
        pack.advance(block)
        if known is not None:
            pack.observe_soc(*known)
        self._forecast.count(block.seconds, block.charge - pack.offset * block.counted_s / 3600)
        if pack.misfit > _LOST_MISFIT and self._restart_trust is None:
            self._restart_trust = _TRUST_LOST
        self._conclude(pack, block)
        if found := check_knee(pack, self._prior, block, at_cut_off=self._forecast.at_cut_off):
            self._relearn(*found)

    def _relearn(self, socs: Floats, capacities: Floats | None) -> None:
        """The curve was learned against a charge that has proved wrong, so it is dropped."""
        if capacities is not None:
            self._health.capacities_ah = (capacities * self._counters.capacity_ah).tolist()
        saved = self._remember()
        summary = tuple(
            each.model_copy(update={"soc": soc, "soc_sigma": _KNEE_SIGMA})
            for each, soc in zip(saved.summary or (), socs.tolist(), strict=True)
        )
        self._saved = saved.model_copy(update={"summary": summary, "hypotheses": ()})
        self._filter, self._restart_trust = None, 1.0
        self._forecast.shortfall = 0.0

    def _follow_voltage(self) -> None:
        """Without a current, the bare curve soon knows more than the filter does."""
        cells_v, self._uncounted_v = self._uncounted_v, None
        if cells_v is None:
            return
        curve = RestCurve(SOCS.tolist(), self._prior.model.rest_v)
        socs, _, sigma = read_curve(curve, self._model.chemistry, cells_v, None)
        filtered = self._estimate if self._filter is not None else None
        if filtered is not None and filtered.soc_sigma < min(sigma, _FOLLOW_VOLTAGE_SIGMA):
            return
        capacities_ah = [ah or self._counters.capacity_ah for ah in self._health.capacities_ah]
        self._estimate = self._describe(socs, sigma, *usable_charge(socs, capacities_ah, curve))
        self._depth, self._depth_sigma = 1 - min(socs), sigma

    def _start(self, c_rate: float, cells_v: tuple[float, ...]) -> None:
        prior, layout, saved = self._prior, self._prior.layout, self._saved
        self._checking_saved = self._restart_trust is None and bool(saved and saved.summary)
        if self._filter is not None:
            mixture = self._carry_over(self._filter)
            known, trust = mixture.merged(mixture.origins), self._restart_trust or _TRUST_LOST
        elif saved is not None:
            known = learned.unpack(saved, prior, self._counters.capacity_ah, self._model_ohm)
            known.means[:, layout.depth] -= self._charge_before_start
            trust = (self._restart_trust or _TRUST_SAVED) if saved.summary else 0.0
        else:
            known, trust = prior.beliefs(), 0.0
        self._gatherer.forget()
        self._gatherer.add(0.0, c_rate, cells_v, None)
        first = self._gatherer.close()._replace(zero=self._zero_before_start)
        self._restart_trust = self._uncounted_v = self._zero_before_start = None
        self._forecast.restart()
        self._charge_before_start = 0.0
        self._filter = PackFilter(prior, known, trust, first)
        self._conclude(self._filter, first)

    def _carry_over(self, pack: PackFilter) -> Mixture:
        """The present beliefs, put as ones about the start of a new history."""
        mixture = pack.mixture.take(np.arange(len(pack.mixture.weights)))
        low, high = self._gatherer.sides
        mixture.means[:, self._prior.layout.depth] -= self._gatherer.charge
        sides = np.clip(low + high - 1 + (high - low) * mixture.means[:, states.SIDE, None], -1, 1)
        mixture.reset(slice(states.SIDE, states.SIDE + 1), sides, self._prior.tuning.side**2)
        return mixture

    def _conclude(self, pack: PackFilter, block: Block) -> None:
        layout, health, mixture = self._prior.layout, self._health, pack.mixture
        capacity_ah, weights, means = self._counters.capacity_ah, mixture.weights, mixture.means
        self._packed = None
        mean = pack.mean
        variances = weights @ (mixture.variances + (means - mean) ** 2)
        drawn = -self._counters.counted_ah / capacity_ah
        health.learn_capacities(drawn, mean[layout.fade], variances[layout.fade])
        if block.rms_c_rate > 0.05:
            resistance = layout.resistance
            health.learn_resistances(self._model_ohm, mean[resistance], variances[resistance])
        if self._checking_saved and pack.contradicted:
            self._checking_saved, self._was_stale, self._display.soc = False, True, None

        charge = self._forecast.charge(pack, block.temperature_c)
        # A pack that still takes a strong current is not full, whatever the filter expects.
        unfilled = self._full.shortfall(self._display.load.mean) / 2
        unfilled = clamp(unfilled - charge.room, 0.0, charge.left)
        sigma, depth_sigma = pack.sigmas(charge.cell)
        self._depth = float(mean[layout.depth.start + charge.cell])
        self._depth_sigma = min(depth_sigma, _MAX_SIGMA)
        socs = (1 - weights @ (means[:, layout.depth] * means[:, layout.fade])).tolist()
        self._estimate = self._describe(
            [clamp(soc, 0.0, 1.0) for soc in socs],
            sigma,
            (charge.left - unfilled) * capacity_ah,
            (charge.room + unfilled) * capacity_ah,
            charge.mean_v,
            charge.held_back * capacity_ah,
        )

    def _describe(
        self,
        socs: list[float],
        sigma: float,
        remaining_ah: float,
        room_ah: float,
        mean_v: float,
        held_back_ah: float = 0.0,
    ) -> PackEstimate:
        return PackEstimate(
            tuple(socs),
            min(sigma, _MAX_SIGMA),
            remaining_ah,
            room_ah,
            mean_v,
            held_back_ah,
            cells_capacity_ah=tuple(self._health.capacities_ah),
            cells_resistance_ohm=tuple(self._health.resistances_ohm),
            weak_cells=self._health.weak_cells(),
            saved_state_was_stale=self._was_stale,
        )
