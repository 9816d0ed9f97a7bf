"""A pack of equivalent-circuit cells that responds to its FETs and balancing resistors."""

import math
import random
from collections.abc import Iterator
from contextlib import contextmanager

from packhal.fakes.clock import Timer, VirtualClock
from packhal.fakes.pack import checks
from packhal.fakes.pack.base import BasePack
from packhal.fakes.pack.capacitor import Capacitor
from packhal.fakes.pack.cell import (
    THERMAL_TAU_S,
    Cell,
    CellModel,
    generic_cell,
    soc_at_rest,
    steepest_upper_slope_v,
)
from packhal.fakes.pack.terminals import BOARD_RATED_A, Charger, Terminals
from packhal.fakes.pack.wires import OpenWires
from packhal.hal import Clock, ConfigError

_BALANCE_DUTY = 0.7  # The bq769x0 pauses for the rest of each scan, to measure.
_IDLE_STEP_S = 600.0
_BUSY_STEP_S = 30.0
_MOST_SOC_PER_STEP = 0.01


class FakePack(BasePack):
    """A simulated pack; by default the 10S3P one of the TIDA-00449.

    `capacity_ah` is that of the whole pack. Each cell's charge lies within `soc_spread` of `soc`,
    and its capacity within the fraction `capacity_spread`, as drawn from `seed`. The pack catches
    up with the clock when it is used, so without a chip a test can sleep for days at a time.
    Every method raises `ConfigError` for a value out of range.
    """

    def __init__(
        self,
        clock: Clock,
        *,
        series: int = 10,
        parallel: int = 3,
        chemistry: str | CellModel = "nmc",
        capacity_ah: float = 12.6,
        soc: float = 0.6,
        soc_spread: float = 0.005,
        capacity_spread: float = 0.01,
        ambient_c: float = 25.0,
        shunt_ohm: float = 0.0005,
        balance_ohm: float = 28.7,
        seed: int = 0,
    ) -> None:
        super().__init__(series, parallel, shunt_ohm)
        checks.positive("capacity_ah", capacity_ah)
        checks.within("soc", soc, -0.1, 1.2)
        checks.within("soc_spread", soc_spread, 0, 0.5)
        checks.within("capacity_spread", capacity_spread, 0, 0.5)
        if isinstance(chemistry, str):
            chemistry = generic_cell(chemistry, capacity_ah / parallel)
        self._model = chemistry
        self._clock = clock
        self._capacity_ah = capacity_ah
        self._ambient_c = checks.celsius("ambient_c", ambient_c)
        self._bleed_siemens = _BALANCE_DUTY / checks.positive("balance_ohm", balance_ohm)
        draw = random.Random(seed).uniform
        self._cells = [
            Cell(
                chemistry,
                parallel,
                capacity_ah * (1 + draw(-capacity_spread, capacity_spread)),
                soc + draw(-soc_spread, soc_spread),
                ambient_c,
            )
            for _ in range(self.series)
        ]
        self._terminals = Terminals(ambient_c)
        self._wires = OpenWires(self.series)
        self._frozen_v: dict[int, float] = {}
        self._leaks = False
        self._stuck = (False, False)
        self._inrush_timer: Timer | None = None
        self._source_v = self._ohm = 0.0
        self._charging_step_s = self._stable_charging_step_s()
        self._time_s = clock.now()
        self._current_a = 0.0
        self._charge_ah = 0.0
        self._step(0.0)

    @property
    def cells_v(self) -> list[float]:
        self._catch_up()
        return self._cell_voltages()

    @property
    def current_a(self) -> float:
        self._catch_up()
        return self._current_a

    @property
    def charge_ah(self) -> float:
        # The current is constant within a step, so a chip's counter need not cause another.
        if self._clock.now() - self._time_s > self._longest_step_s():
            self._catch_up()
        return self._charge_ah + self._current_a * (self._clock.now() - self._time_s) / 3600

    @property
    def socs(self) -> list[float]:
        """Each cell's state of charge. Abuse takes it below 0 or above 1."""
        self._catch_up()
        return [cell.soc for cell in self._cells]

    @property
    def capacities_ah(self) -> list[float]:
        """The capacity of each group of parallel cells."""
        return [cell.capacity_ah for cell in self._cells]

    @property
    def temperatures_c(self) -> list[float]:
        self._catch_up()
        return [cell.temperature_c for cell in self._cells]

    @property
    def fet_temperature_c(self) -> float:
        self._catch_up()
        return self._terminals.fet_temperature_c

    @property
    def ambient_c(self) -> float:
        return self._ambient_c

    @property
    def load_present(self) -> bool:
        return self._terminals.load_present

    @property
    def charger_connected(self) -> bool:
        """False once the charger is disconnected or has cut off."""
        self._catch_up()
        return self._terminals.charger is not None

    @property
    def capacitor_v(self) -> float:
        """The voltage of the capacitor on the terminals; 0 without one."""
        self._catch_up()
        return self._terminals.capacitor.volts if self._terminals.capacitor else 0.0

    @property
    def charge_fet(self) -> bool:
        return self._terminals.charge_fet

    @property
    def discharge_fet(self) -> bool:
        return self._terminals.discharge_fet

    def set_load(self, current_a: float) -> None:
        """Connect a load that draws `current_a`, a positive number; 0 removes it."""
        with self._change():
            self._terminals.load_a = checks.within("the load's current_a", current_a, 0)

    def connect_charger(self, current_a: float, voltage_v: float, cutoff_a: float = 0.0) -> None:
        """Charge at `current_a` up to `voltage_v`, then hold that until under `cutoff_a` flows."""
        with self._change():
            self._terminals.charger = Charger(
                checks.positive("the charger's current_a", current_a),
                checks.positive("the charger's voltage_v", voltage_v),
                checks.within("the charger's cutoff_a", cutoff_a, 0, current_a),
            )

    def disconnect_charger(self) -> None:
        """Take the charger away."""
        with self._change():
            self._terminals.charger = None

    def connect_capacitor(
        self, capacitance_f: float, ohm: float = 0.01, voltage_v: float = 0.0
    ) -> None:
        """Wire a capacitor at `voltage_v`, such as an inverter's, to the terminals through `ohm`.

        It draws an inrush whenever the discharge FET closes on it, and the load drains it while
        that FET is open. The pack must be on a `VirtualClock`.
        """
        if not isinstance(self._clock, VirtualClock):
            raise ConfigError("a capacitor's inrush needs a pack on a VirtualClock")
        with self._change():
            self._terminals.capacitor = Capacitor(
                checks.positive("capacitance_f", capacitance_f),
                checks.positive("the capacitor's ohm", ohm),
                checks.within("the capacitor's voltage_v", voltage_v, 0),
            )

    def disconnect_capacitor(self) -> None:
        """Take the capacitor away."""
        with self._change():
            self._terminals.capacitor = None

    def set_ambient(self, temperature_c: float) -> None:
        """Change the air temperature. The cells follow with a time constant of 15 minutes."""
        with self._change():
            self._ambient_c = checks.celsius("the ambient temperature", temperature_c)

    def set_soc(self, soc: float, cell: int | None = None) -> None:
        """Put one cell, or all, at rest at this state of charge."""
        self._rest_at(checks.within("soc", soc, -0.1, 1.2), cell)

    def set_rest_voltage(self, voltage_v: float, cell: int | None = None) -> None:
        """Put one cell, or all, at rest at the state of charge that has this voltage."""
        self._rest_at(soc_at_rest(self._model, checks.within("voltage_v", voltage_v, 0, 6)), cell)

    def short(self, ohm: float = 0.01) -> None:
        """Short the pack's terminals, outside the FETs. Breaking that current heats them."""
        with self._change():
            self._terminals.short_siemens = 1 / checks.positive("the short's ohm", ohm)

    def remove_short(self) -> None:
        """Undo `short`."""
        with self._change():
            self._terminals.short_siemens = 0.0

    def weaken_cell(self, cell: int, *, capacity: float = 0.6, resistance: float = 2.0) -> None:
        """Multiply a cell's capacity and resistances by these factors."""
        checks.positive("the capacity factor", capacity)
        checks.positive("the resistance factor", resistance)
        with self._change():
            for state in self._chosen(cell):
                state.capacity_ah *= capacity
                state.r0_ohm *= resistance
                state.r1_ohm *= resistance

    def leak_cell(self, cell: int, ohm: float | None) -> None:
        """Short a cell inside through `ohm`, which drains and heats it. None ends that."""
        siemens = 0.0 if ohm is None else 1 / checks.positive("the leak's ohm", ohm)
        with self._change():
            self._chosen(cell)[0].leak_siemens = siemens
            self._leaks = any(state.leak_siemens for state in self._cells)

    def set_link_resistance(self, cell: int, ohm: float) -> None:
        """Put a poor joint between a cell and its tap. The monitor reads its drop as the cell's."""
        with self._change():
            self._chosen(cell)[0].link_ohm = checks.within("the link's ohm", ohm, 0)

    def freeze_reading(self, cell: int, frozen: bool = True) -> None:
        """Hold the monitor's input for a cell where it is now. The monitor still adds its noise."""
        self._chosen(cell)
        if frozen:
            self._frozen_v[cell] = self.sensed_v()[cell - 1]
        else:
            self._frozen_v.pop(cell, None)

    def size_fets(self, rated_a: float) -> None:
        """Fit FETs and heat sinks that are as warm at `rated_a` as the board's are at 50 A."""
        with self._change():
            self._terminals.fet_scale = checks.positive("rated_a", rated_a) / BOARD_RATED_A

    def hold_temperature(self, temperature_c: float | None, cell: int | None = None) -> None:
        """Hold one cell, or all, at a temperature from now on. None lets go."""
        if temperature_c is not None:
            checks.celsius("temperature_c", temperature_c)
        with self._change():
            for state in self._chosen(cell):
                state.held = temperature_c is not None
                if temperature_c is not None:
                    state.temperature_c = temperature_c

    def heat_fets(self, temperature_c: float) -> None:
        """Bring the FETs to a temperature. They cool with a time constant of a minute."""
        with self._change():
            self._terminals.fet_temperature_c = checks.celsius("temperature_c", temperature_c)

    def stick_fets(self, *, charge: bool = False, discharge: bool = False) -> None:
        """Make the named FETs conduct whatever their gates say, and the others sound."""
        with self._change():
            self._stuck = (charge, discharge)

    def open_sense_wire(self, above_cell: int) -> None:
        """Break the sense wire at the top of a cell; 0 is the one at the bottom of the pack.

        The cell below drifts to reading 1 V high and the one above 1 V low, with a time constant
        of a minute. Balancing either makes it read 0 V and the other their sum.
        """
        with self._change():
            self._wires.errors_v.setdefault(self._wire(above_cell), 0.0)

    def mend_sense_wire(self, above_cell: int) -> None:
        """Undo `open_sense_wire`."""
        with self._change():
            self._wires.errors_v.pop(self._wire(above_cell), None)

    def drive(self, charge: bool, discharge: bool, balancing: tuple[int, ...] = ()) -> None:
        if (charge, discharge) != self._gates or balancing != self._balancing:
            for cell in balancing:
                self._chosen(cell)
            with self._change():
                super().drive(charge, discharge, balancing)

    def sensed_v(self) -> list[float]:
        self._catch_up()
        amps = self._current_a
        taps_v = [cell.source_v + amps * (cell.ohm + cell.link_ohm) for cell in self._cells]
        if self._wires.errors_v:
            taps_v = self._wires.distort(taps_v)
        for cell, volts in self._frozen_v.items():
            taps_v[cell - 1] = volts
        return taps_v

    def _wire(self, above_cell: int) -> int:
        return checks.whole("above_cell", above_cell, 0, self.series)

    def _chosen(self, cell: int | None) -> list[Cell]:
        if cell is None:
            return self._cells
        return [self._cells[checks.whole("the cell's number", cell, 1, self.series) - 1]]

    def _rest_at(self, soc: float, cell: int | None) -> None:
        with self._change():
            for state in self._chosen(cell):
                state.soc, state.rc_v = soc, 0.0

    @contextmanager
    def _change(self) -> Iterator[None]:
        """The past runs under the old conditions, and the new ones act at once."""
        self._catch_up()
        yield
        terminals = self._terminals
        terminals.charge_fet = self._gates[0] or self._stuck[0]
        terminals.discharge_fet = self._gates[1] or self._stuck[1]
        if not (terminals.charge_fet if self._current_a > 0 else terminals.discharge_fet):
            terminals.break_current(self._current_a)
        for number, cell in enumerate(self._cells, 1):
            bleeds = number in self._balancing and not self._wires.cuts_off(number)
            cell.bleed_siemens = self._bleed_siemens if bleeds else 0.0
            cell.refresh()
        self._step(0.0)
        self._tell_watchers()
        self._follow_inrush()

    def _follow_inrush(self) -> None:
        """The chip's comparators must see an inrush die away, though nothing else looks."""
        self._catch_up()
        if self._inrush_timer is not None:
            self._inrush_timer.cancel()
        if self._terminals.inrush and isinstance(self._clock, VirtualClock):
            next_s = self._time_s + self._longest_step_s()
            self._inrush_timer = self._clock.call_at(next_s, self._follow_inrush)

    def _catch_up(self) -> None:
        now_s = self._clock.now()
        left_s = now_s - self._time_s
        if left_s <= 0:
            return
        before_a = self._current_a
        while left_s > 0:
            seconds = min(left_s, self._longest_step_s())
            self._step(seconds)
            left_s -= seconds
        self._time_s = now_s
        if self._current_a != before_a:
            self._tell_watchers()

    def _step(self, seconds: float) -> None:
        amps, hours, ambient_c = self._current_a, seconds / 3600, self._ambient_c
        rc_share = -math.expm1(-seconds / self._model.tau_s)
        heat_share = -math.expm1(-seconds / THERMAL_TAU_S)
        source_v, ohm = 0.0, self.shunt_ohm + self._terminals.fets_ohm
        for cell in self._cells:
            cell.step(amps, hours, rc_share, heat_share, ambient_c)
            source_v += cell.source_v
            ohm += cell.ohm + cell.link_ohm
        self._charge_ah += amps * hours
        self._terminals.warm_fets(amps, seconds, ambient_c)
        if self._terminals.capacitor and seconds:
            self._terminals.step_capacitor(self._source_v + amps * self._ohm, seconds)
        self._source_v, self._ohm = source_v, ohm
        self._current_a = self._terminals.solve(source_v, ohm)
        if self._wires.errors_v:
            self._wires.step(seconds, self._cell_voltages(), self._balancing)

    def _longest_step_s(self) -> float:
        if capacitor := self._terminals.inrush:
            return capacitor.longest_step_s(self._ohm)
        step_s = _BUSY_STEP_S if self._balancing or self._leaks else _IDLE_STEP_S
        if self._current_a:
            emptying_s = 3600 * self._capacity_ah / abs(self._current_a)
            step_s = min(_BUSY_STEP_S, _MOST_SOC_PER_STEP * emptying_s)
        return min(step_s, self._charging_step_s) if self._terminals.charger else step_s

    def _stable_charging_step_s(self) -> float:
        """At constant voltage the current feeds back on itself; a longer step would ring."""
        model = self._model
        ocv_ohm_per_s = steepest_upper_slope_v(model) * self.parallel / (3600 * self._capacity_ah)
        growth_per_s = (ocv_ohm_per_s + model.r1_ohm / model.tau_s) / model.r0_ohm
        return min(_BUSY_STEP_S, 0.3 / growth_per_s) if growth_per_s else _BUSY_STEP_S

    def _cell_voltages(self) -> list[float]:
        amps = self._current_a
        return [cell.source_v + amps * cell.ohm for cell in self._cells]

    def _tell_watchers(self) -> None:
        for watcher in self._current_watchers:
            watcher(self._current_a)
