"""The model-based gauge: feeds the filter, and starts it again when it has lost the thread."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from packhal.bms.gauge.blocks import Block, Gatherer
from packhal.bms.gauge.circuit import SOCS, Circuit
from packhal.bms.gauge.curves import RestCurve, read_curve
from packhal.bms.gauge.doubts import doubts_for
from packhal.bms.gauge.filter import CellFilter
from packhal.bms.gauge.health import Health
from packhal.bms.gauge.interface import ChargeState, GaugeInput
from packhal.bms.gauge.ledger import Ledger, PackEstimate, clamp, usable_charge
from packhal.bms.gauge.model import FittedCell
from packhal.bms.gauge.saved import Record, SavedState, read_state
from packhal.bms.gauge.stand_in import generalise
from packhal.bms.gauge.start import FADE, LASTING, SIDE, SOC, Belief, ignorance
from packhal.hal import ConfigError

# While nobody measures, the pack is taken to carry this much either way.
_UNSEEN_C_RATE = 0.3
_LOST_AFTER_CHARGE = 0.025
# A gap is a step that is both long and much longer than those before it.
_GAP_S = 300.0
_GAP_STEPS = 30.0
_LOST_MISFIT = 40.0
_TRUST_SAVED = 0.99
_TRUST_LOST = 0.5
_MAX_SIGMA = 0.5
_FOLLOW_VOLTAGE_SIGMA = 0.25

_SAVED_STATES = [SOC, *LASTING, SIDE]
_Sigma = Annotated[float, Field(ge=1e-9, le=100)]
_Learned = Annotated[float, Field(gt=0, le=1e9)] | None


class _SavedCell(Record):
    means: tuple[
        Annotated[float, Field(ge=-1, le=2)],
        Annotated[float, Field(ge=-1, le=1)],
        Annotated[float, Field(ge=0.1, le=10)],
        Annotated[float, Field(ge=-1, le=100)],
        Annotated[float, Field(ge=-1, le=1)],
    ]
    sigmas: tuple[_Sigma, _Sigma, _Sigma, _Sigma, _Sigma]
    capacity_ah: _Learned
    resistance_ohm: _Learned


class _Saved(SavedState):
    beliefs: tuple[_SavedCell, ...] | None


class ModelGauge:
    """Estimates each cell's charge, capacity and resistance with a fitted equivalent circuit.

    `cells` is the number in series and `capacity_ah` the pack's rated capacity, to which the
    model's resistances are scaled. Set `stand_in` when the model was made for another cell of the
    same chemistry: the gauge then leans on counting, and reports a wider `soc_sigma`.
    Without a current it follows the voltage alone, with a very wide `soc_sigma`.
    `ConfigError` if an argument makes no sense.
    """

    def __init__(
        self, model: FittedCell, *, cells: int, capacity_ah: float, stand_in: bool = False
    ) -> None:
        self._ledger = Ledger(cells, capacity_ah)
        self._model = model = generalise(model) if stand_in else model
        self._doubts = doubts_for(model, stand_in=stand_in)
        self._gatherer = Gatherer(model)
        self._curve = RestCurve(SOCS.tolist(), model.rest_v)
        self._health = Health(
            cells,
            capacity_ah * model.capacity_ah / model.rated_ah,
            Circuit(model).pulse_ohm_ah() / capacity_ah,
            self._doubts,
        )
        self._filter: CellFilter | None = None
        self._restored: Belief | None = None
        self._checking_restored = False
        self._was_stale = False
        self._lost = False
        self._uncounted_v: tuple[float, ...] | None = None
        self._usual_step_s = math.inf
        self._unseen = 0.0
        self._unseen_counted = 0.0
        self._sides = (0.0, 1.0)
        self._estimate: PackEstimate | None = None
        self._depth = self._depth_sigma = 0.0

    def update(self, sample: GaugeInput) -> ChargeState:
        """Take the next moment in. `ConfigError` for the wrong number of cells."""
        step_s, current_a, cells_v = self._ledger.count(sample)
        gatherer, capacity_ah = self._gatherer, self._ledger.capacity_ah
        if current_a is None:
            current_a, cells_v, self._uncounted_v = 0.0, None, cells_v or self._uncounted_v
            self._miss(step_s)
        elif step_s > _GAP_S and step_s > _GAP_STEPS * self._usual_step_s:
            self._miss(step_s)
        if step_s:
            self._usual_step_s = step_s
        if sample.bleed_a is not None and any(sample.bleed_a):
            gatherer.bleed([amps * step_s / (3600 * capacity_ah) for amps in sample.bleed_a])

        c_rate = current_a / capacity_ah
        if cells_v is not None and (self._filter is None or self._lost):
            gatherer.add(step_s, c_rate, None, sample.temperature_c)
            self._advance(gatherer.close())
            self._start(c_rate, cells_v)
            self._uncounted_v = None
        else:
            gatherer.add(step_s, c_rate, cells_v, sample.temperature_c)
            if gatherer.seconds >= gatherer.due_s:
                self._advance(gatherer.close())
                self._follow_voltage()
            elif self._estimate is None:
                self._follow_voltage()
        return self._ledger.report(self._estimate, moved_ah=gatherer.charge * capacity_ah)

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
        self._ledger.show(soc)
        blank = self._restored or ignorance(self._ledger.cells, self._doubts)
        belief = blank if self._filter is None else self._carry_over(self._filter)
        belief.means[:, SOC], belief.sigmas[:, SOC] = soc, 0.02
        self._restored, self._filter = belief, None

    def save(self) -> dict[str, Any]:
        """All that should outlive a restart, as versioned JSON data."""
        belief = self._restored if self._filter is None else self._carry_over(self._filter)
        cells = None
        if belief is not None:
            cells = tuple(
                _SavedCell(means=means, sigmas=sigmas, capacity_ah=ah, resistance_ohm=ohm)
                for means, sigmas, ah, ohm in zip(
                    belief.means[:, _SAVED_STATES].tolist(),
                    belief.sigmas[:, _SAVED_STATES].clip(1e-6, 100).tolist(),
                    self._health.capacities_ah,
                    self._health.resistances_ohm,
                    strict=True,
                )
            )
        saved = _Saved(**self._identity(), **self._ledger.save(), beliefs=cells)
        return saved.model_dump(mode="json")

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from `save`, before the first `update`.

        If the first voltages contradict the saved charge, it is dropped and
        `ChargeState.saved_state_was_stale` says so; what was learned of health is kept.
        `ConfigError` if the state is damaged or belongs to another pack.
        """
        saved = read_state(_Saved, state, **self._identity())
        if saved.beliefs is not None:
            if len(saved.beliefs) != saved.cells:
                raise ConfigError("the saved gauge state is damaged: cells are missing")
            belief = self._restored = ignorance(saved.cells, self._doubts)
            belief.means[:, _SAVED_STATES] = [cell.means for cell in saved.beliefs]
            belief.sigmas[:, _SAVED_STATES] = [cell.sigmas for cell in saved.beliefs]
            self._health.capacities_ah = [cell.capacity_ah for cell in saved.beliefs]
            self._health.resistances_ohm = [cell.resistance_ohm for cell in saved.beliefs]
            self._filter = None
        self._ledger.restore(saved)

    def _identity(self) -> dict[str, Any]:
        return {
            "kind": f"model {self._model.chemistry}",
            "cells": self._ledger.cells,
        }

    def _miss(self, step_s: float) -> None:
        self._unseen += _UNSEEN_C_RATE * step_s / 3600
        self._lost |= self._unseen > _LOST_AFTER_CHARGE

    def _advance(self, block: Block) -> None:
        # Through one outage the unknown current may keep its sign, so the sigmas add.
        unseen_variance = self._unseen**2 - self._unseen_counted**2
        if not unseen_variance:
            self._unseen = 0.0
        self._unseen_counted = self._unseen
        self._sides = block.sides
        if self._filter is not None:
            self._filter.advance(block, unseen_variance)
            self._lost |= self._filter.worst_misfit > _LOST_MISFIT
            self._conclude(self._filter, block)
        elif self._restored is not None:
            socs = self._restored.means[:, SOC]
            socs[:] = np.clip(socs + block.charge * self._restored.means[:, FADE], 0, 1)

    def _follow_voltage(self) -> None:
        """Without a current, the bare curve soon knows more than the filter does."""
        cells_v, self._uncounted_v = self._uncounted_v, None
        if cells_v is None:
            return
        socs, _, sigma = read_curve(self._curve, self._model.chemistry, cells_v, None)
        filtered = self._estimate if self._filter is not None else None
        if filtered is not None and filtered.soc_sigma < min(sigma, _FOLLOW_VOLTAGE_SIGMA):
            return
        health = self._health
        capacities_ah = [ah or self._ledger.capacity_ah for ah in health.capacities_ah]
        self._estimate = self._describe(tuple(socs), sigma, capacities_ah)
        self._depth, self._depth_sigma = 1 - min(socs), sigma

    def _start(self, c_rate: float, cells_v: tuple[float, ...]) -> None:
        carried = None if self._filter is None else self._carry_over(self._filter)
        self._gatherer.forget()
        self._gatherer.add(0.0, c_rate, cells_v, None)
        first = self._gatherer.close()
        if carried is not None:
            known, trust = carried, _TRUST_LOST
        elif self._restored is not None:
            known, trust = self._restored, _TRUST_SAVED
        else:
            blank = ignorance(len(cells_v), self._doubts, has_temperature=first.has_temperature)
            known, trust = blank, 0.0
        self._checking_restored = known is self._restored
        self._lost = False
        self._sides = first.sides
        trusts = np.full(len(cells_v), trust)
        self._filter = CellFilter(self._model, self._doubts, known, trusts, first)
        self._conclude(self._filter, first)

    def _carry_over(self, cell_filter: CellFilter) -> Belief:
        """The present belief, put as one about the start of a new history."""
        means, sigmas = belief = cell_filter.belief()
        low, high = self._sides
        means[:, SOC] = np.clip(means[:, SOC] + self._gatherer.charge * means[:, FADE], 0, 1)
        means[:, SIDE] = np.clip(low + high - 1 + (high - low) * means[:, SIDE], -1, 1)
        sigmas[:, SIDE] = np.maximum((high - low) * sigmas[:, SIDE], self._doubts.side)
        sigmas[:, SOC] = np.minimum(sigmas[:, SOC], _MAX_SIGMA)
        return belief

    def _conclude(self, cell_filter: CellFilter, block: Block) -> None:
        belief, health = cell_filter.belief(), self._health
        capacities_ah = health.learn(belief, resistance_shows=block.rms_c_rate > 0.05)
        socs = tuple([clamp(soc, 0.0, 1.0) for soc in belief.means[:, SOC].tolist()])
        # Voltages that keep surprising the filter show that it is surer than it should be.
        widening = math.sqrt(max(cell_filter.worst_misfit, 1.0))
        lasting = self._doubts.soc_per_depth * (1 - min(socs))
        sigma = math.hypot(max(belief.sigmas[:, SOC].tolist()) * widening, lasting)
        if self._checking_restored and cell_filter.doubts_what_was_known():
            self._was_stale = True
        self._estimate = self._describe(socs, sigma, capacities_ah)
        self._depth, depth_sigma = cell_filter.depth(socs.index(min(socs)))
        self._depth_sigma = min(math.hypot(depth_sigma * widening, lasting), _MAX_SIGMA)

    def _describe(
        self, socs: tuple[float, ...], sigma: float, capacities_ah: list[float]
    ) -> PackEstimate:
        return PackEstimate(
            socs,
            min(sigma, _MAX_SIGMA),
            *usable_charge(socs, capacities_ah, self._curve),
            cells_capacity_ah=tuple(self._health.capacities_ah),
            cells_resistance_ohm=tuple(self._health.resistances_ohm),
            weak_cells=self._health.weak_cells,
            saved_state_was_stale=self._was_stale,
        )
