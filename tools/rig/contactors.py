"""The table `[contactors]`. Commands treat it as they treat a board."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from typing import Self

from pydantic import BaseModel, model_validator

from packhal.bms.contactors import ContactorSettings
from packhal.bms.contactors.precharge import too_small
from packhal.bms.probes import Probe, Role
from packhal.drivers.contactors import Coil, Contactors
from packhal.fakes.contactors import FakeContactors
from packhal.fakes.guarded import FakeGuardedOutputs
from packhal.fakes.pack import ReplayPack
from packhal.fakes.pin import FakePin
from packhal.hal import ConfigError
from packhal.hal.diagnosis import Finding
from packhal.hal.trace.recorder import Namer
from packhal.hal.trace.steps import Step
from packhal.tools.boards.backend import SwitchLines
from packhal.tools.boards.board import Board, Check, InitChoices
from packhal.tools.boards.checks import step, verdict
from packhal.tools.boards.connection import SIMULATED, Connection, PinConnection
from packhal.tools.boards.results import Reading, SafeState
from packhal.tools.boards.settings import given, overrides_of
from packhal.tools.boards.world import World, play
from packhal.tools.toml import Table

_SIMULATED_OHM = 100.0
_SIMULATED_J = 2000.0
_SHORT_OHM = 0.2
_LOAD_STEP_S = 0.2


class _Pins(Table):
    positive: PinConnection
    """The driver of the positive contactor's coil. The coils are all on the Pi, or all on one FTDI
    port."""

    negative: PinConnection | None = None
    """The driver of the negative contactor's coil."""

    precharge: PinConnection | None = None
    """The driver of the precharge contactor's coil."""

    feedback: PinConnection | None = None
    """The positive contactor's auxiliary contact."""

    negative_feedback: PinConnection | None = None
    """The negative contactor's auxiliary contact."""

    interlock: PinConnection | None = None
    """A loop through every cover and plug."""

    active_low: bool | None = None
    """Whether a low level switches a coil on. By default it does on FTDI, whose pins are pulled up,
    and does not on a Pi."""

    inputs_active_low: bool | None = None
    """Whether a closed contact gives a low level. The default is as for `active_low`."""

    pulled_down: bool = False
    """On FTDI, says that the coils' pins have strong pull-downs, so they may be active high."""

    accept_persistence: bool = False
    """On a Pi, drive the coils even if the kernel would keep an output's level after a crash."""


class ContactorsTable(overrides_of(ContactorSettings), _Pins):  # type: ignore[misc]
    @property
    def coils(self) -> dict[Coil, Connection]:
        return {coil: at for coil in Coil if (at := getattr(self, coil))}

    @property
    def inputs(self) -> dict[str, Connection]:
        keys = ("feedback", "negative_feedback", "interlock")
        return {key: at for key in keys if (at := getattr(self, key))}

    @property
    def rest_level(self) -> bool:
        return bool(self.positive.is_ftdi if self.active_low is None else self.active_low)

    @property
    def closed_level(self) -> bool:
        on_ftdi = any(at.is_ftdi for at in self.inputs.values())
        return not (on_ftdi if self.inputs_active_low is None else self.inputs_active_low)

    def settings(self) -> ContactorSettings:
        keys = {field.name for field in fields(ContactorSettings)}
        return ContactorSettings(**{key: v for key, v in given(self).items() if key in keys})

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({at.device.upper() for at in self.coils.values()}) > 1:
            raise ValueError("the coils must all be on the Pi, or all on one FTDI port")
        if self.negative_feedback and not self.negative:
            raise ValueError("negative_feedback needs the negative contactor's coil too")
        self.settings()
        return self


class ContactorsPart(Board[ContactorsTable, Contactors]):
    table_type = ContactorsTable
    usual_bus = ("", "ftdi://ftdi:2232h/1")

    @classmethod
    def template(cls, choices: InitChoices) -> str:
        def pin(on_pi: int, on_ftdi: int) -> str:
            return choices.on_host(f"GPIO{on_pi}", f"{choices.buses['contactors']}#D{on_ftdi}")

        on_ftdi = choices.host == "ftdi"
        contacts_to = "ground" if on_ftdi else "3.3 V; fit 4.7 kΩ to ground"
        resistor = "# precharge_ohm =\n# precharge_j ="
        if choices.host == SIMULATED:
            resistor = f"precharge_ohm = {_SIMULATED_OHM:g}\nprecharge_j = {_SIMULATED_J:g}"
        return f"""\
[contactors]  # docs/contactors.md shows the circuit. Remove the pins that you have not fitted
positive = "{pin(17, 7)}"
negative = "{pin(16, 5)}"
precharge = "{pin(12, 6)}"
# CHECK THIS. Fit resistors that hold the coils off while the host is off, and run `packhal doctor`.
active_low = {str(on_ftdi).lower()}
# While closed, these two join their pin to {contacts_to}.
feedback = "{pin(5, 1)}"  # the positive contactor's auxiliary contact: keep it, to find a weld
interlock = "{pin(6, 3)}"
precharge_s = 2  # the longest try: five times the resistor times the load's capacitance
{resistor}  # the resistor's rating for one pulse
# open_on_low_insulation = true
# Also fit a voltage sensor on the load's side, with role = "bus_voltage": it proves each precharge.
"""

    @property
    def switch_lines(self) -> SwitchLines:
        table = self.table
        return SwitchLines(
            key=self.name,
            pins=list(table.coils.values()),
            rest=(table.rest_level,) * len(table.coils),
            pulled_down=table.pulled_down,
            accept_persistence=table.accept_persistence,
        )

    def validate(self) -> None:
        highest_v = self.rig_settings.battery_limits().battery_max_v or 0.0
        if self.table.precharge and (why := too_small(self.table.settings(), highest_v)):
            raise ValueError(f"contactors.precharge_j: {why}")
        port = self.table.positive.device
        ours = [*self.table.coils.values(), *self.table.inputs.values()]
        for key, at in self.rig_settings.connections.items():
            if at.is_ftdi and at.device == port and at not in ours:
                raise ValueError(f"{key}: the contactors need {port} to themselves")

    def open(self) -> Contactors:
        table, backend = self.table, self.rig.backend
        outputs = backend.switches("contactors.coils", self.switch_lines)
        pins = {key: backend.input_pin(f"contactors.{key}", at) for key, at in table.inputs.items()}
        contacts = {Coil.NEGATIVE: "negative_feedback", Coil.POSITIVE: "feedback"}
        return Contactors(
            outputs,
            list(table.coils),
            self.clock,
            feedback={coil: pins[key] for coil, key in contacts.items() if key in pins},
            interlock=pins.get("interlock"),
            closed_level=table.closed_level,
        )

    def probes(self) -> list[Probe]:
        return []

    def take_reading(self, reading: Reading) -> None:
        pins = self.driver.read()
        reading.contacts = {f"{coil} contactor": closed for coil, closed in pins.closed.items()}
        if pins.interlock_closed is not None:
            reading.contacts["interlock"] = pins.interlock_closed

    def checks(self) -> list[Check]:
        return [self._check_pins, self._check_settings]

    def make_safe(self) -> SafeState:
        self.driver.confirm_open()
        return {"contactors_open": True}

    def trace_names(self) -> Mapping[str, Namer]:
        return {"coils": self._name_coils}

    def simulate(self, world: World) -> FakeContactors:
        table, truth = self.table, self.rig_settings.simulation
        if isinstance(world.pack, ReplayPack) or (world.pack and truth.script == "demo"):
            raise ConfigError("a pack that plays a log or the demo cannot have [contactors]")
        if not table.closed_level:
            raise ConfigError("the simulated contactors do not have inputs_active_low")
        settings = table.settings()
        fake = FakeContactors(
            world.clock,
            world.pack or truth.battery_v,
            fitted=list(table.coils),
            active_low=table.rest_level,
            precharge_ohm=settings.precharge_ohm or _SIMULATED_OHM,
            resistor_j=settings.precharge_j or _SIMULATED_J,
        )
        negative = FakePin(world.clock)
        fake.watch(lambda: negative.write("negative" in fake.closed))
        coils = FakeGuardedOutputs([*fake.coils.values()], self.switch_lines.rest, world.clock)
        ends = {"coils": coils, "feedback": fake.feedback, "negative_feedback": negative}
        ends |= {"interlock": fake.interlock, **fake.coils}
        world.ends |= {f"contactors.{key}": end for key, end in ends.items()}
        # A simulated inverter is the load itself.
        inverter = getattr(self.rig_settings, "inverter", None)
        if truth.current_a and not (inverter and inverter.simulated):
            play(world, _load_script(fake, world))
        return fake

    def simulated_faults(self, fake: FakeContactors) -> Mapping[str, Callable[[bool], None]]:
        return {"short": lambda on: fake.short_bus(_SHORT_OHM if on else None)}

    def _name_coils(self, step: Step) -> str:
        levels = step.asked.get("levels") or step.answer.get("levels", ())
        pairs = zip(self.table.coils, levels, strict=False)
        on = [coil for coil, level in pairs if level != self.table.rest_level]
        return f"{', '.join(on) or 'no coil'} on" if levels else ""

    def _check_pins(self) -> Iterator[Finding]:
        """The lines are looked at before they are driven: a wrong `active_low` would close all."""
        table, backend = self.table, self.rig.backend
        rest, other = ("high", "low") if table.rest_level else ("low", "high")
        with step("coil lines", "check them for a short, and that nothing else drives them"):
            wrong = [
                f"{coil} ({at})"
                for coil, at in table.coils.items()
                if backend.idle_pin(f"contactors.{coil}", at).read() != table.rest_level
            ]
            pins = None if wrong else self.driver.open()
        if pins is None:
            yield Finding(
                "coil lines",
                False,
                f"left alone, {' and '.join(wrong)} read {other}, which by the rig file is on",
                f"disconnect the battery. If a {other} level really switches a coil off, set "
                f"active_low = {str(not table.rest_level).lower()}. If not, fit a "
                f"pull-{'up' if table.rest_level else 'down'} of 10 kΩ or less",
            )
            return
        yield Finding("coil lines", True, f"off ({rest}), both driven and left alone")
        level = f"a closed contact must read {'high' if table.closed_level else 'low'}"
        for coil, closed in pins.closed.items():
            detail = f"{'closed' if closed else 'open'} with its coil off"
            mend = f"take it to be welded until you have measured it. If it is open: {level}"
            yield verdict(f"{coil} contactor", not closed, detail, f"{mend} (inputs_active_low)")
        if (whole := pins.interlock_closed) is not None:
            mend = f"close every cover and plug; {level} (inputs_active_low)"
            yield verdict("interlock", whole, "closed" if whole else "broken", mend)

    def _check_settings(self) -> Iterator[Finding]:
        for name, found, advice in self.concerns():
            yield Finding(name, True, found, advice)
        if not _has_bus_sensor(self.rig_settings):
            advice = 'fit one, with role = "bus_voltage": nothing else tells a live bus for certain'
            yield Finding("bus sensor", True, "none", advice)

    def concerns(self) -> Iterator[tuple[str, str, str]]:
        """The harm that this set-up cannot prevent: the part, what it lacks, and the remedy."""
        rig, table = self.rig_settings, self.table
        limits = rig.battery_limits()
        if rig.pack is None and not (limits.needs_voltage or limits.needs_current):
            yield "limits", "none", "add [limits], or no voltage and no current will open them"
        if table.feedback is None:
            advice = (
                "wire it to `feedback`, or a welded positive may go unseen and weld the negative"
            )
            yield "auxiliary contact", "none on the positive contactor", advice
        if table.precharge is None:
            yield "precharge", "none", "a load with a capacitor will weld them"
            return
        if table.precharge_j is None:
            advice = "give precharge_ohm and precharge_j, so that a short cannot burn it"
            yield "precharge", "the resistor's rating is not known", advice
        by_current = table.precharge_ohm and not table.allow_unseen_precharge
        if not (by_current or _has_bus_sensor(rig)):
            advice = (
                'fit a sensor with role = "bus_voltage", or the positive may close on no precharge'
            )
            yield "precharge", "a dead coil or an open resistor would not be found", advice


def _has_bus_sensor(table: object) -> bool:
    """Going by the file, as the readings themselves would open every board."""
    keys = dict(table) if isinstance(table, BaseModel | dict) else {}
    return keys.get("role") == Role.BUS_VOLTAGE or any(map(_has_bus_sensor, keys.values()))


def _load_script(fake: FakeContactors, world: World) -> Iterator[float]:
    """As an inverter does, the load waits for its bus and obeys a request to stop."""
    load_a = math.nan
    while True:
        running = fake.connected and not world.load_stopped
        if (wanted_a := -world.demand_a(world.clock.now()) * running) != load_a:
            fake.set_load(load_a := wanted_a)
        yield _LOAD_STEP_S
