"""TIDA-01513: the insulation bridge, sampled by an ADS7950."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial

from packhal.bms.calibration import Method
from packhal.bms.insulation import InsulationMonitor
from packhal.bms.probes import Probe, Role
from packhal.drivers.ads7950 import ADS7950, Range
from packhal.drivers.boards.tida01513 import TIDA01513, BridgeCircuit
from packhal.drivers.switches import InsulationSwitches, Wiring
from packhal.fakes.tida01513 import FakeTIDA01513
from packhal.hal import ConfigError
from packhal.hal.diagnosis import Finding
from packhal.hal.trace.recorder import Namer
from packhal.hal.trace.steps import Step
from packhal.tools.boards.backend import SwitchLines
from packhal.tools.boards.board import Board, Check, InitChoices
from packhal.tools.boards.calibration import HIGH_VOLTAGE, Channel, plausible_fit
from packhal.tools.boards.checks import step
from packhal.tools.boards.chips import name_ads7950
from packhal.tools.boards.connection import SIMULATED
from packhal.tools.boards.results import Reading, SafeState
from packhal.tools.boards.settings import given
from packhal.tools.boards.tida01513.checks import check_bridge, check_idle_levels
from packhal.tools.boards.tida01513.table import SwitchesTable, TIDA01513Table
from packhal.tools.boards.world import World, play

_LEAK_OHM = 25e3
_CALIBRATION_SAMPLES = 1024
_FULL_SCALE_V = 600.0  # About where the addendum's amplifiers saturate.


class TIDA01513Board(Board[TIDA01513Table, TIDA01513]):
    table_type = TIDA01513Table
    rank = 2
    measures_insulation = True
    usual_bus = ("/dev/spidev0.1", "ftdi://ftdi:4232h/1")
    channel_names = ("voltage",)

    @classmethod
    def template(cls, choices: InitChoices) -> str:
        spi = choices.buses["tida01513"]
        port = f"{spi.removesuffix('/1')}/2"
        s1, s2 = choices.on_host("GPIO23", f"{port}#D5"), choices.on_host("GPIO24", f"{port}#D6")
        on_ftdi = "true  # an FTDI pin is high whenever no program holds it"
        return f"""\
[tida01513]  # through an ADS7950: ISO_POS on channel 0, ISO_NEG on 1, the battery on 2
spi = "{spi}"
# Battery volts for each volt at the ADC. TI does not give it: measure both with a multimeter.
{"battery_ratio = 200" if spi == SIMULATED else "# battery_ratio ="}

[tida01513.switches]  # fit resistors that hold both open while the host is off
pins = ["{s1}", "{s2}"]  # S1, S2
# CHECK THIS: if it is wrong, "open" closes both. `packhal doctor` holds it against the resistors.
active_low = {on_ftdi if choices.host == "ftdi" else "false"}
"""

    @property
    def switch_lines(self) -> SwitchLines:
        table = self.table.switches
        return SwitchLines(
            key="tida01513.switches",
            pins=table.pins,
            rest=(table.active_low, table.active_low),
            harmless=table.pins[:1] if table.wiring is Wiring.SELECT_ENABLE else (),
            pulled_down=table.pulled_down,
            accept_persistence=table.accept_persistence,
        )

    @cached_property
    def switches(self) -> InsulationSwitches:
        table = self.table.switches
        return InsulationSwitches(
            self.rig.backend.switches("tida01513.switches.pins", self.switch_lines),
            self.clock,
            wiring=table.wiring,
            select_high=table.select_high,
            dead_time_s=table.dead_time_s,
        )

    def open(self) -> TIDA01513:
        table, switches = self.table, self.switches
        iso_pos, iso_neg, battery = table.channels
        return TIDA01513(
            self._open_adc(),
            switches,
            battery_ratio=table.battery_ratio,
            battery_zero_v=table.battery_zero_v,
            channels=(iso_pos, iso_neg, battery),
            circuit=BridgeCircuit(**given(table.circuit)),
            correction=self.rig.calibration.correction("tida01513.voltage"),
            averages=table.averages,
        )

    def simulate(self, world: World) -> FakeTIDA01513:
        table, truth = self.table, self.rig_settings.simulation
        switches, circuit = table.switches, given(table.circuit)
        direct = switches.wiring == "direct"
        unusual = given(table).keys() & {"part", "channels", "battery_zero_v"}
        if unusual or (not direct and (switches.active_low or switches.select_high != "negative")):
            raise ConfigError(
                "the simulated tida01513 has the default part, channels and battery_zero_v, and "
                "select-enable only with the default select_high and active_low = false"
            )
        fake = FakeTIDA01513(
            world.clock,
            battery_v=truth.battery_v,
            r_pos_ohm=truth.r_pos_ohm,
            r_neg_ohm=truth.r_neg_ohm,
            c_pos_f=truth.capacitance_f / 2,
            c_neg_f=truth.capacitance_f / 2,
            wiring=switches.wiring + "-low" * switches.active_low,
            series_ohm=circuit.get("series_pos_ohm", 1.18e6),
            feedback_ohm=circuit.get("feedback_pos_ohm", 5e3),
            battery_divider=table.battery_ratio,
            seed=world.seed,
        )
        world.ends |= {"tida01513.spi": fake.spi, "tida01513.switches.pins": fake.outputs}
        world.ends |= {f"tida01513.switches.pins[{n}]": pin for n, pin in enumerate(fake.lines)}
        return fake

    def follow_world(self, fake: FakeTIDA01513, world: World) -> None:
        if world.pack is None:
            fake.battery_v = world.battery_v

    def play_demo(self, fake: FakeTIDA01513, world: World) -> None:
        play(world, _leak_script(fake))

    def simulated_faults(self, fake: FakeTIDA01513) -> Mapping[str, Callable[[bool], None]]:
        sound_ohm = fake.r_pos_ohm
        return {"leak": lambda on: setattr(fake, "r_pos_ohm", _LEAK_OHM if on else sound_ohm)}

    def trace_names(self) -> Mapping[str, Namer]:
        switches = partial(_name_switches, table=self.table.switches)
        return {"spi": name_ads7950, "switches.pins": switches}

    def probes(self) -> list[Probe]:
        return []

    def insulation_monitor(self) -> InsulationMonitor:
        return InsulationMonitor(self.driver, self.clock, self.rig_settings.insulation_settings())

    def take_reading(self, reading: Reading) -> None:
        """With both switches open: measuring the insulation would mean closing them."""
        sample = self.driver.sample()
        for name, value, role in (
            ("tida01513_battery_v", sample.battery_v, Role.VOLTAGE),
            ("tida01513_iso_pos_v", sample.iso_pos_v, None),
            ("tida01513_iso_neg_v", sample.iso_neg_v, None),
        ):
            reading.add(name, value, role)
            if value is None:
                reading.reasons[name] = "at the end of its range"

    def checks(self) -> list[Check]:
        least_v = self.rig_settings.insulation_settings().min_battery_v
        return [self._check_lines, partial(check_bridge, self._open_adc, self.table, least_v)]

    def make_safe(self) -> SafeState:
        self.switches.open_both()
        return {"switches_open": True}

    def channels(self) -> list[Channel]:
        table = self.table
        voltage = Channel(
            name="tida01513.voltage",
            unit="V",
            full_scale=_FULL_SCALE_V,
            method=Method.TWO_POINT,
            plausible=plausible_fit(_FULL_SCALE_V, 0.1),
            targets=(50.0, 450.0, 250.0),
            advice=HIGH_VOLTAGE,
            made_with={
                "battery_ratio": table.battery_ratio,
                "battery_zero_v": table.battery_zero_v,
            },
        )
        return [voltage]

    def read_uncorrected(self, channel: Channel, samples: int | None) -> float:
        return self.driver.read_uncorrected("voltage", samples or _CALIBRATION_SAMPLES)

    def set_input(self, fake: FakeTIDA01513, channel: Channel, value: float) -> None:
        fake.battery_v = value

    def _open_adc(self) -> ADS7950:
        spi = self.open_spi(self.table.spi, 0, self.table.hz)
        return ADS7950(spi, part=self.table.part, ranges=Range.DOUBLE)

    def _check_lines(self) -> Iterator[Finding]:
        """They are looked at before they are driven: a wrong `active_low` would close both."""
        with step("switch lines", "check them for a short, and that nothing else drives them"):
            idle = check_idle_levels(self.rig.backend, self.table.switches)
            if idle.ok:
                self.switches.open_both()
        yield idle


def _leak_script(bridge: FakeTIDA01513) -> Iterator[float]:
    """A leak that worsens from a warning to a fault, and is mended."""
    sound_ohm = bridge.r_neg_ohm
    yield 8
    bridge.r_neg_ohm = 150e3
    yield 7
    bridge.r_neg_ohm = _LEAK_OHM
    yield 7
    bridge.r_neg_ohm = sound_ohm


def _name_switches(step: Step, table: SwitchesTable) -> str:
    levels = step.asked.get("levels") or step.answer.get("levels", ())
    if len(levels) != 2:
        return ""
    s1, s2 = (level != table.active_low for level in levels)
    if table.wiring is Wiring.SELECT_ENABLE:
        positive = levels[0] == (table.select_high == "positive")
        s1, s2 = s2 and positive, s2 and not positive
    return f"S1 {'closed' if s1 else 'open'}, S2 {'closed' if s2 else 'open'}"


BOARD = TIDA01513Board
