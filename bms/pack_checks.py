"""Turns a pack's readings into the quantities that the fault table names."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from statistics import median_high
from typing import NamedTuple

from packhal.bms.pack import Pack
from packhal.bms.plausibility.comparison import CurrentComparison, Currents, Source
from packhal.bms.plausibility.frozen import FrozenCells, FrozenThermistors
from packhal.bms.plausibility.sense_wires import WireTest, split_neighbours
from packhal.bms.plausibility.steps import Step, StepFinder
from packhal.bms.plausibility.stuck_current import StuckCurrent
from packhal.bms.protection.evidence import Quantities, Quantity, condition
from packhal.bms.protection.self_discharge import SelfDischarge
from packhal.bms.protection.settings import Limits, cell_window
from packhal.bms.protection.trickle import Trickle
from packhal.drivers.monitor import PackReadings

_SPLIT_V = 0.25
# This far above the undervoltage trip, the curve's steep end is over.
_KNEE_V = 0.65
_QUIET_C = 0.1
_NOT_MEASURED = "not measured"
_NO_CELLS: frozenset[int] = frozenset()


class Findings(NamedTuple):
    """What the readings are worth."""

    quantities: Quantities
    partial: frozenset[str]
    currents: Currents

    cells_v: tuple[float, ...] | None
    """None while they are missing or in doubt."""

    step: Step | None

    doubtful_cells: frozenset[int]
    """No other cell may be bled down to these."""


class PackChecks:
    """A pack that is only watched cannot be tested, and its readings are too coarse to be found
    frozen. A recording does not answer a test."""

    def __init__(self, pack: Pack, cells: int | None) -> None:
        """`cells` is None for a pack that is only watched."""
        capacity_ah, limits = pack.capacity_ah, pack.limits
        self._quiet_a = _QUIET_C * capacity_ah
        self._capacity_ah = capacity_ah
        self._noise_a = self._knee_v = math.nan
        live = None if pack.recorded else cells
        self._live_cells = live
        self.wires: WireTest | None = None
        sloped = limits.chemistry != "lfp"
        self._frozen_cells = FrozenCells(live, capacity_ah, sloped) if live else None
        self._frozen_thermistors = FrozenThermistors()
        self._steps = StepFinder(capacity_ah)
        self.trickle = Trickle(capacity_ah, cell_window(limits).trickle_below_v)
        self.set_limits(limits)

    def set_limits(self, limits: Limits) -> None:
        self.trickle.below_v = cell_window(limits).trickle_below_v
        noise_a, knee_v = limits.open_fet_current_a, limits.undervoltage_v + _KNEE_V
        if noise_a != self._noise_a:
            self._stuck_current = StuckCurrent(self._capacity_ah, noise_a)
            self._currents = CurrentComparison(noise_a)
        if (noise_a, knee_v) != (self._noise_a, self._knee_v):
            self._self_discharge = SelfDischarge(self._capacity_ah, noise_a / 2, knee_v)
        self._noise_a, self._knee_v = noise_a, knee_v
        if not (limits.test_wires and self._live_cells):
            self.wires = None
        elif self.wires is None:
            self.wires = WireTest(self._live_cells)

    def check(
        self,
        now_s: float,
        readings: PackReadings,
        currents: Sequence[Source],
        disturbed: bool,
        balanced: Sequence[int],
    ) -> Findings:
        """`currents` are the sources of the current, the leading one first. `disturbed` is whether
        bleeding may have shifted the voltages, and `balanced` the cells that it was meant for."""
        found = self._currents.update(now_s, currents[0], currents[1:], not any(readings.fets))
        wire = self._check_wires(now_s, readings, found.largest_a)
        cells_v = None if wire else readings.cells_v
        clean_v = None if disturbed else cells_v
        step = self._steps.update(now_s, clean_v, found.usable_a)
        frozen = None
        if self._frozen_cells is not None:
            self._frozen_cells.balanced.update(balanced)
            found = self._check_current(now_s, clean_v, found, readings.current_a)
            frozen = self._check_frozen(self._frozen_cells, now_s, readings, clean_v, found, step)
        temperatures = _temperatures(
            tuple(readings.temperatures_c), readings.reasons.get("temperatures_c")
        )
        quantities = {
            "current_mismatch": found.mismatch,
            "frozen_reading": condition(frozen),
            **_current_quantities(readings, found),
            **temperatures.quantities,
        }
        if self.wires is None or self.wires.done:
            quantities["open_wire"] = condition(wire)
        if not wire:
            quantities["cell_sensor"] = condition(
                None if cells_v else _missing("cell voltages", "cells_v", readings)
            )
        verified = self.wires is None or not self.wires.suspect
        if cells_v is not None:
            quantities |= self._cell_quantities(now_s, cells_v, found.usable_a or 0.0, verified)
        suspects = self._self_discharge.suspects
        if found.usable_a is not None:
            self._self_discharge.update(
                now_s, clean_v if verified else None, temperatures.all_c, found.usable_a
            )
        if self.wires is not None and self._self_discharge.suspects - suspects:
            # An open wire drifts just so.
            self.wires.suspect = True
        quantities["self_discharge"] = condition(self._self_discharge.draining())
        quantities["self_heating"] = condition(self._self_discharge.heating(now_s))
        still = self._frozen_cells.still if self._frozen_cells else _NO_CELLS
        return Findings(
            quantities=quantities,
            partial=temperatures.partial,
            currents=found,
            cells_v=None if frozen else cells_v,
            step=step,
            doubtful_cells=still | self._self_discharge.suspects,
        )

    def _check_wires(
        self, now_s: float, readings: PackReadings, current_a: float | None
    ) -> str | None:
        if self.wires is not None:
            in_use = abs(current_a or 0.0) > min(self._noise_a, self._quiet_a / 2)
            self.wires.update(now_s, readings, in_use)
            return self.wires.problem
        cells_v = readings.cells_v
        # Near empty, sound cells of unequal capacity lie just as far apart.
        if cells_v is not None and median_high(cells_v) > self._knee_v:
            split_v, cell = split_neighbours(cells_v)
            if split_v > _SPLIT_V:
                return (
                    f"cells {cell} and {cell + 1} read {split_v:.2f} V above and below the others, "
                    "as with an open sense wire between them"
                )
        return None

    def _check_current(
        self,
        now_s: float,
        clean_v: Sequence[float] | None,
        found: Currents,
        current_a: float | None,
    ) -> Currents:
        if current_a is not None:
            self._stuck_current.update(now_s, clean_v, current_a)
        if (problem := self._stuck_current.problem(now_s)) is None:
            return found
        return Currents(condition(problem), None, None, found.largest_a)

    def _check_frozen(
        self,
        cells: FrozenCells,
        now_s: float,
        readings: PackReadings,
        clean_v: Sequence[float] | None,
        found: Currents,
        step: Step | None,
    ) -> str | None:
        if clean_v is not None:
            cells.update(now_s, clean_v, found.usable_a or 0.0, step)
        self._frozen_thermistors.update(now_s, readings.temperatures_c)
        return cells.problem or self._frozen_thermistors.problem

    def _cell_quantities(
        self, now_s: float, cells_v: tuple[float, ...], current_a: float, verified: bool
    ) -> Quantities:
        highest_v, lowest_v = max(cells_v), min(cells_v)
        lowest_cell = cells_v.index(lowest_v) + 1
        highest = (highest_v, f"cell {cells_v.index(highest_v) + 1}")
        lowest = (lowest_v, f"cell {lowest_cell}")
        trickle = self.trickle
        trickle.update(now_s, (lowest_v, lowest_cell), current_a)
        deep = trickle.cell and f"cell {trickle.cell} is deeply discharged"
        quantities = {
            "highest_cell": highest,
            "lowest_cell": lowest,
            "cell_spread": (highest_v - lowest_v, "the spread of the cells"),
            "deep_discharge": condition(f"{deep}, and gets only a trickle" if deep else None),
            "trickle_failed": condition(
                f"{deep}, and a trickle does not lift it" if trickle.failed else None
            ),
        }
        # A current that pushes a cell's terminals beyond a level has not taken the cell there.
        if verified and current_a < self._quiet_a:
            quantities["highest_resting_cell"] = highest
        if verified and current_a > -self._quiet_a:
            quantities["lowest_resting_cell"] = lowest
        return quantities


def _current_quantities(readings: PackReadings, found: Currents) -> Quantities:
    missing = _missing("current", "current_a", readings) if readings.current_a is None else None
    quantities = {"current_sensor": condition(missing)}
    # A current beyond its sensor's range is an overload all the same.
    current_a = (readings.current_beyond_a or found.largest_a) if missing else found.usable_a
    if current_a is not None:
        subject = "a lower bound on the" if current_a == readings.current_beyond_a else "the"
        quantities["charge_current"] = (max(current_a, 0.0), f"{subject} charge current")
        quantities["discharge_current"] = (max(-current_a, 0.0), f"{subject} discharge current")
    if (certain_a := found.certain_a) is not None:
        charging = certain_a > 0
        through_open_fet = not (readings.fets.charge if charging else readings.fets.discharge)
        quantities["open_fet_current"] = (
            abs(certain_a) if through_open_fet else 0.0,
            f"the current through the open {'charge' if charging else 'discharge'} FET",
        )
    return quantities


class _Temperatures(NamedTuple):
    quantities: Mapping[str, Quantity]
    partial: frozenset[str]

    all_c: tuple[float, ...] | None
    """None if one is missing."""


# A monitor converts them far less often than it is read.
@lru_cache(maxsize=1)
def _temperatures(all_c: tuple[float | None, ...], reason: str | None) -> _Temperatures:
    known_c = tuple(temperature_c for temperature_c in all_c if temperature_c is not None)
    complete = len(known_c) == len(all_c)
    missing = None if known_c and complete else f"no temperature: {reason or _NOT_MEASURED}"
    quantities = {"temperature_sensor": condition(missing)}
    if known_c:
        for name, extreme_c in (("hottest", max(known_c)), ("coldest", min(known_c))):
            quantities[name] = (extreme_c, f"thermistor {all_c.index(extreme_c) + 1}")
    if complete:
        return _Temperatures(quantities, frozenset(), known_c)
    return _Temperatures(quantities, frozenset({"hottest", "coldest"}), None)


def _missing(what: str, name: str, readings: PackReadings) -> str:
    return f"no {what}: {readings.reasons.get(name, _NOT_MEASURED)}"
