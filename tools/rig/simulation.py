"""The fakes behind a simulated rig."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from packhal.fakes.bq769x0 import FakeBQ769x0
from packhal.fakes.clock import VirtualClock
from packhal.fakes.firmware import FakeTIDA00449Firmware
from packhal.fakes.i2c import FakeI2C
from packhal.fakes.pack import FakePack, ReplayPack
from packhal.hal import (
    ConfigError,
    I2CDevice,
    InputPin,
    OutputPin,
    PacedReader,
    PulseInput,
    RenewableOutputs,
    TunableSPIDevice,
    Uart,
)
from packhal.tools.boards import BUILT_IN_BOARDS
from packhal.tools.boards.backend import SerialLine, SwitchLines
from packhal.tools.boards.connection import Connection
from packhal.tools.boards.monitor import MonitorBoard, monitor_of
from packhal.tools.boards.world import World
from packhal.tools.rig.schema import RigFile

Profile = Mapping[str, NDArray[np.float64]]
"""A cell's log, as `read_cell_log` gives it."""

# A profile starts this long after the clock, so that its first row meets a pack in service.
_LEAD_IN_S = 4.0


class Simulation(World):
    """A `Backend`, and the physical truth behind it. Each board's fake is an attribute, under the
    board's name; that of a board which the rig lacks is None."""

    def __init__(
        self, settings: RigFile, speed: float | None, profile: Profile | None, **chip: Any
    ) -> None:
        """`chip` are settings for the cell monitor's fake."""
        self.span_s: tuple[float, float] | None = None
        """A profile's first and last time."""
        start_s = 0.0
        if profile is not None:
            self.span_s = (float(profile["time_s"][0]), float(profile["time_s"][-1]))
            start_s = self.span_s[0] - _LEAD_IN_S
        super().__init__(settings, VirtualClock(start_s, speed=speed))
        self.monitor_traits = chip
        self.parts = settings.parts()
        if monitor := monitor_of(self.parts):
            self.pack = self._make_pack(monitor, profile)
        self.fakes: dict[str, Any] = {}
        for name, board in self.parts.items():
            with board.blamed():
                self.fakes[name] = board.simulate(self)
        # Until it is supervised, the demo shows its load to `read` and `capture`.
        if settings.simulation.script != "demo":
            self.route_through_contactors()
        if isinstance(self.pack, FakePack) and self.contactors is None:
            current_a = settings.simulation.current_a
            self.pack.set_load(max(0.0, -current_a))
            if current_a > 0:
                self.pack.connect_charger(current_a, self.full_v)

    def route_through_contactors(self) -> None:
        """From now on the boards measure what the rig's contactors let through, if it has any."""
        if self.contactors is None and "contactors" in self.fakes:
            self.contactors = self.fakes["contactors"]
            for name, board in self.parts.items():
                board.follow_world(self.fakes[name], self)

    def __getattr__(self, name: str) -> Any:
        fakes = vars(self).get("fakes", {})
        if name in fakes or name in BUILT_IN_BOARDS:
            return fakes.get(name)
        raise AttributeError(f"a simulation has no attribute {name!r}")

    @property
    def chip(self) -> FakeBQ769x0 | None:
        return next((f for f in self.fakes.values() if isinstance(f, FakeBQ769x0)), None)

    @property
    def firmware(self) -> FakeTIDA00449Firmware | None:
        return next((f for f in self.fakes.values() if isinstance(f, FakeTIDA00449Firmware)), None)

    @property
    def full_v(self) -> float:
        """What the simulated charger charges to."""
        pack = self.settings.pack
        assert pack is not None
        return pack.cells * (3.55 if pack.family == "lfp" else 4.15)

    @property
    def buses(self) -> dict[str, Any]:
        """The fake buses that faults can be injected into, by their key in the rig file."""
        return {key: end for key, end in self.ends.items() if hasattr(end, "faults")}

    def i2c(self, key: str, at: Connection, address: int) -> I2CDevice:
        if "@" in key:
            return FakeI2C(self.fakes[key.partition(".")[0]], self.clock, address)
        return cast(I2CDevice, self._end(key))

    def spi(self, key: str, at: Connection, mode: int, hz: float) -> TunableSPIDevice:
        spi: TunableSPIDevice = self._end(key)
        spi.tune(hz)
        return spi

    def paced(self, key: str, spi_key: str, drdy: Connection) -> PacedReader:
        return cast(PacedReader, self._end(key))

    def pulses(self, key: str, at: Connection, spare: Connection | None) -> PulseInput:
        return cast(PulseInput, self._end(key))

    def output_pin(self, key: str, at: Connection) -> OutputPin:
        return cast(OutputPin, self._end(key))

    def input_pin(self, key: str, at: Connection) -> InputPin:
        return cast(InputPin, self._end(key))

    def idle_pin(self, key: str, at: Connection) -> InputPin:
        return cast(InputPin, self._end(key))

    def switches(self, key: str, lines: SwitchLines) -> RenewableOutputs:
        return cast(RenewableOutputs, self._end(key))

    def uart(self, key: str, line: SerialLine) -> Uart:
        return cast(Uart, self._end(key))

    def _end(self, key: str) -> Any:
        if key not in self.ends:
            raise ConfigError(f"{key}: the board's `simulate` attached no fake to it")
        return self.ends[key]

    def _make_pack(
        self, monitor: MonitorBoard[Any, Any], profile: Profile | None
    ) -> FakePack | ReplayPack:
        pack, truth = monitor.pack, self.settings.simulation
        board: dict[str, Any] = {"shunt_ohm": monitor.shunt_ohm} if monitor.shunt_ohm else {}
        if profile is not None:
            return ReplayPack(
                self.clock,
                profile["time_s"],
                profile["voltage_v"],
                profile["current_a"],
                _temperatures_c(profile, truth.ambient_c),
                series=pack.cells,
                parallel=pack.parallel,
                start_s=float(profile["time_s"][0]),
                **board,
            )
        if monitor.balancing_ohm:
            board["balance_ohm"] = monitor.balancing_ohm
        fake = FakePack(
            self.clock,
            series=pack.cells,
            parallel=pack.parallel,
            chemistry=pack.family,
            capacity_ah=pack.capacity_ah,
            soc=truth.soc,
            ambient_c=truth.ambient_c,
            seed=truth.seed,
            **board,
        )
        fake.size_fets(monitor.limits().fet_rating_a)
        return fake


def _temperatures_c(profile: Profile, ambient_c: float) -> NDArray[np.float64]:
    """With any gaps bridged, and the ambient temperature for a log that has none."""
    times_s = profile["time_s"]
    logged_c = profile.get("temperature_c", np.full(len(times_s), np.nan))
    known = np.isfinite(logged_c)
    if not known.any():
        return np.full(len(times_s), ambient_c)
    return np.where(known, logged_c, np.interp(times_s, times_s[known], logged_c[known]))
