"""The driver: what a user calls."""

import contextlib
import math
import struct
from collections.abc import Collection, Sequence
from functools import lru_cache, partial

from packhal.drivers.arguments import as_bytes, whole
from packhal.drivers.bq769x0 import conversions
from packhal.drivers.bq769x0 import registers as reg
from packhal.drivers.bq769x0.control import Control
from packhal.drivers.bq769x0.conversions import FactoryCalibration
from packhal.drivers.bq769x0.counter import CoulombCounter
from packhal.drivers.bq769x0.link import ATTEMPTS, Link
from packhal.drivers.bq769x0.parts import CellMap, find_part
from packhal.drivers.bq769x0.trips import decode_trips, encode_trips
from packhal.drivers.monitor import Alarm, CurrentSample, Fets, PackReadings, Trips
from packhal.drivers.thermistor import NTC_103AT, Thermistor
from packhal.hal import (
    BusError,
    BusTimeoutError,
    Clock,
    ConfigError,
    DataError,
    DeviceStateError,
    I2CDevice,
    InputPin,
    OutOfRangeError,
    OutputPin,
    SystemClock,
)

_BOOT_PULSE_S = 0.005
_BOOT_S = 0.010
_ALERT_POLL_S = 0.002
# After this, the measurement that allowed a FET to close no longer counts.
_CLOSES_WITHIN_S = 0.5
# Temperatures convert every 2 s on a clock up to 3.5 % slow, then pass down two groups.
_TEMPERATURE_SETTLING_S = 2.4

# VC1 to VC15, BAT, TS1 to TS3, CC.
_MEASUREMENTS = struct.Struct(">19Hh")
_BAT, _CC = 15, 19


class BQ769x0:
    """A bq76920, bq76930 or bq76940; a `CellMonitor`.

    `part` is the full number on the chip, which decides the address and the CRC. `thermistors`
    lists the TS pins that have one, by default all. `alert` and `boot` are for a host that is
    wired to ALERT, or that can lift TS1 with a high level.

    A transfer is tried three times before its `BusError` or `DataError` is raised. The chip has no
    watchdog: FETs and balancing stay as they were last set, whatever becomes of the host.
    """

    def __init__(
        self,
        i2c: I2CDevice,
        part: str,
        cells: int,
        shunt_ohm: float,
        *,
        clock: Clock | None = None,
        thermistor: Thermistor = NTC_103AT,
        thermistors: Sequence[int] | None = None,
        alert: InputPin | None = None,
        boot: OutputPin | None = None,
    ) -> None:
        self._part = find_part(part)
        self._map = CellMap(self._part, whole("cells", cells))
        if not 0 < shunt_ohm < math.inf:
            raise ConfigError(f"shunt_ohm must be above 0, not {shunt_ohm}")
        pins = range(1, self._part.groups + 1)
        self._ts_pins = tuple(pins if thermistors is None else thermistors)
        if not set(self._ts_pins) <= set(pins):
            raise ConfigError(f"thermistors: a {self._part.name} has TS pins {list(pins)} only")
        self._shunt_ohm = shunt_ohm
        self._clock = clock or SystemClock()
        # A thermistor's code changes only every 2 s.
        self._celsius = lru_cache(maxsize=8)(
            lambda code: thermistor.celsius(conversions.thermistor_ohm(code))
        )
        self._alert = alert
        self._boot = boot
        self._link = Link(i2c, self._part)
        self._control = Control(self._link, self._part)
        self._counter = CoulombCounter(shunt_ohm, self._clock.now())
        self._calibration: FactoryCalibration | None = None
        self._trips_set = False
        self._cells_valid_s = self._temperatures_valid_s = math.inf

    @property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The pack's cells, in the chip's groups of five inputs."""
        return self._map.groups

    @property
    def calibration(self) -> FactoryCalibration:
        """The chip's own gain and offset, known after `start`."""
        if self._calibration is None:
            raise DeviceStateError(f"{self._part.name} has not been started: call start() first")
        return self._calibration

    @property
    def bus_errors(self) -> int:
        """How many transfers have failed, those that a retry mended included."""
        return self._link.errors

    def read_registers(self, register: int, count: int) -> bytes:
        """Read `count` registers in one transaction, with their CRCs checked and removed."""
        return self._link.read(whole("register", register), whole("count", count))

    def write_registers(self, register: int, data: bytes) -> None:
        """Write registers in one transaction. Nothing here guards against a harmful value."""
        self._link.write(whole("register", register), as_bytes("data", data))

    def start(self) -> None:
        """Turn the measurements on and read the factory calibration; also after a reboot.

        Moves no FET and clears no alarm. Boots the chip if there is a `boot` pin. Blocks for up to
        0.8 s, until the cell voltages are valid; temperatures follow within 2.4 s.
        """
        self._control.expect(None)
        self._trips_set = False
        self._enable_measurements(self._wake())
        self._counter = CoulombCounter(self._shunt_ohm, self._clock.now())
        # Read too soon after a boot, the cells and the offset are all zeros.
        self._clock.sleep(self._part.first_reading_s)
        self._control.choose_spans()
        image = self._control.read_map()
        if not any(image[reg.VC1_HI : reg.VC1_HI + 10]) and not reg.alarms(image):
            # The counter does not need the cells, and takes 250 ms on a clock that may be slow.
            self._clock.sleep(0.1)
            if not self._control.read()[reg.SYS_STAT] & reg.CC_READY:
                raise DataError(
                    f"{self._part.name}: no conversion has ended, as if no time had passed. If it "
                    "is a fake, give the driver the fake's clock as clock=; a real one needs ship "
                    "mode and a new boot"
                )
            raise DataError(
                f"{self._part.name}: every cell reads zero, so it has not booted properly; "
                "check the cell connections, or put it in ship mode and boot it again"
            )
        # Every voltage and both voltage trips rest on these, and nothing checks them later.
        read_trim = partial(self._link.read_steady, agreeing=5, zeros=40)
        adcgain1, adcoffset = read_trim(reg.ADCGAIN1, 2)
        (adcgain2,) = read_trim(reg.ADCGAIN2, 1)
        self._calibration = FactoryCalibration.from_registers(adcgain1, adcoffset, adcgain2)
        self._cells_valid_s = self._clock.now()
        expected = bytearray(reg.settings(image))
        expected[reg.SYS_CTRL1], expected[reg.SYS_CTRL2] = reg.ADC_EN | reg.TEMP_SEL, reg.CC_EN
        expected[reg.CC_CFG] = reg.CC_CFG_VALUE
        self._control.expect(bytes(expected))
        self._control.check(image)

    def measure(self) -> PackReadings:
        """Everything the chip knows, in one read and, for a new current sample, one write.

        Call it at least every 200 ms to miss no sample. `DeviceStateError` if the chip has
        rebooted or a setting has changed by itself: `start` it again.
        """
        calibration = self.calibration
        now_s = self._clock.now()
        image = self._control.read_map()
        self._control.check(image)
        codes = _MEASUREMENTS.unpack_from(image, reg.VC1_HI)
        alarms, fets = reg.alarms(image), reg.fets(image)
        if Alarm.NOT_READY in alarms:
            self._cells_valid_s = self._temperatures_valid_s = math.inf
        elif self._cells_valid_s == math.inf:
            self._cells_valid_s = now_s + self._part.first_reading_s
            self._temperatures_valid_s = now_s + _TEMPERATURE_SETTLING_S
        reasons: dict[str, str] = {}
        cells_v = self._cells_v(codes, now_s, reasons)
        new_current = self._take_current(image, codes[_CC], now_s)
        current_a, no_current = self._counter.current(now_s)
        if current_a is None:
            reasons["current_a"] = no_current
        return PackReadings(
            time_s=now_s,
            cells_v=cells_v,
            pack_v=None if cells_v is None else calibration.pack_v(codes[_BAT], len(cells_v)),
            temperatures_c=self._temperatures_c(codes, now_s, reasons),
            current_a=current_a,
            new_current=new_current,
            fets=fets,
            alarms=alarms,
            balancing=self._map.decode_balancing(self._cellbal(image)),
            load_present=None if any(fets) else bool(image[reg.SYS_CTRL1] & reg.LOAD_PRESENT),
            current_beyond_a=self._counter.beyond_a,
            reasons=reasons,
        )

    def read_die_temperatures_c(self) -> tuple[float, ...]:
        """Each group's die temperature, which is nominal and can be many degrees off.

        Blocks for 2.4 s, and the thermistors are out for as long again: they share the registers.
        """
        self._control.check(self._control.read())
        try:
            self._control.write_settings(reg.SYS_CTRL1, bytes([reg.ADC_EN]))
            self._clock.sleep(_TEMPERATURE_SETTLING_S)
            image = self._control.read_map()
            self._control.check(image)
        finally:
            self._select_thermistors()
        codes = _MEASUREMENTS.unpack_from(image, reg.VC1_HI)[_BAT + 1 :][: self._part.groups]
        if Alarm.NOT_READY in reg.alarms(image) or not all(codes):
            raise DataError(f"{self._part.name}: a group has not measured its die temperature")
        return tuple(conversions.die_celsius(code) for code in codes)

    def set_trips(self, trips: Trips) -> Trips:
        """Program the chip's own protection, and return it as read back.

        Each level and delay is rounded to the side that trips sooner. One that the chip cannot
        reach is a `ConfigError`, and nothing is written.
        """
        registers = encode_trips(trips, self.calibration, self._shunt_ohm)
        self._trips_set = False
        image = self._control.write_settings(reg.PROTECT1, registers)
        self._trips_set = True
        return decode_trips(image[reg.TRIP_REGISTERS], self.calibration, self._shunt_ohm)

    def read_trips(self) -> Trips:
        """The protection that the chip has now."""
        image = self._control.read()
        return decode_trips(image[reg.TRIP_REGISTERS], self.calibration, self._shunt_ohm)

    def set_fets(self, *, charge: bool | None, discharge: bool | None) -> Fets:
        """Close (True), open (False) or leave (None) each FET; returns them as read back.

        A FET stays open while an alarm that opens it is latched. Closing one before `set_trips`
        is a `DeviceStateError`, and a `BusTimeoutError` if retries have taken over 0.5 s. Opening
        both works at any time, without `start`.
        """
        if charge is False and discharge is False:
            opened = partial(reg.took_fets, control=reg.CC_EN)
            return reg.fets(self._control.write(reg.SYS_CTRL2, bytes([reg.CC_EN]), opened))
        choose = partial(self._choose_fets, charge, discharge, self._clock.now())
        return reg.fets(self._control.modify(reg.SYS_CTRL2, choose, reg.took_fets))

    def set_balancing(self, cells: Collection[int]) -> None:
        """Bleed exactly `cells`, with no timeout. Neighbours within a group are a `ConfigError`."""
        registers = self._map.encode_balancing(cells)
        self._control.write(
            reg.CELLBAL1, registers, lambda image: self._cellbal(image) == registers
        )

    def clear_alarms(self, alarms: Collection[Alarm]) -> None:
        """Clear exactly `alarms`. One whose cause remains comes back, perhaps at once."""
        bits = sum(reg.ALARM_BITS[alarm] for alarm in set(alarms))
        self._control.modify(
            reg.SYS_STAT, lambda image: image[reg.SYS_STAT] & bits, lambda *_: True
        )

    def wait_for_alert(self, timeout_s: float) -> bool:
        """Wait until ALERT is high, for an alarm or a new current sample; False on timeout."""
        if self._alert is None:
            raise ConfigError(f"{self._part.name}: no alert pin was given")
        deadline_s = self._clock.now() + timeout_s
        while not self._alert.read():
            if self._clock.now() >= deadline_s:
                return False
            self._clock.sleep(_ALERT_POLL_S)
        return True

    def ship(self) -> None:
        """Open the FETs and put the chip to sleep. Only a boot signal on TS1 wakes it again."""
        self.set_fets(charge=False, discharge=False)
        self.set_balancing(())
        self._control.expect(None)
        for _ in range(ATTEMPTS):
            # A repeated step would break the sequence, and the last may go unacknowledged.
            with contextlib.suppress(BusError):
                for step in reg.SHIP_SEQUENCE:
                    self._link.write_once(reg.SYS_CTRL1, bytes([step]))
            self._clock.sleep(_BOOT_S)
            try:
                self._link.read(reg.SYS_STAT, 1)
            except BusError:  # Not always a NACK: the chip's regulator may feed the pull-ups.
                return
        self._select_thermistors()
        raise DeviceStateError(f"{self._part.name} still answers after the ship sequence")

    def boot(self) -> None:
        """Wake the chip from ship mode through the `boot` pin; blocks for 15 ms."""
        if self._boot is None:
            raise ConfigError(f"{self._part.name}: no boot pin was given; press the boot button")
        self._boot.write(True)
        try:
            self._clock.sleep(_BOOT_PULSE_S)
        finally:
            self._boot.write(False)
        self._clock.sleep(_BOOT_S)

    def _choose_fets(
        self, charge: bool | None, discharge: bool | None, asked_s: float, image: bytes
    ) -> int:
        if charge or discharge:
            self._control.check(image)
            if not self._trips_set:
                raise DeviceStateError(f"{self._part.name}: call set_trips before a FET closes")
        present, allowed = reg.fets(image), reg.fets_allowed(image)
        wanted = Fets(
            allowed.charge and (present.charge if charge is None else charge),
            allowed.discharge and (present.discharge if discharge is None else discharge),
        )
        closes = any(after > before for before, after in zip(present, wanted, strict=True))
        if closes and self._clock.now() - asked_s > _CLOSES_WITHIN_S:
            raise BusTimeoutError(f"{self._part.name}: the bus was too slow to close a FET safely")
        return reg.CC_EN | reg.fet_bits(wanted)

    def _wake(self) -> bytes:
        try:
            return self._control.read()
        except BusError:
            if self._boot is None:
                raise
        self.boot()
        return self._control.read()

    def _enable_measurements(self, image: bytes) -> None:
        """Write only what is not yet so: a chip that is already measuring is left alone."""
        found = reg.settings(image)
        # Even with TEMP_SEL set: an earlier program may have set it a moment ago.
        self._temperatures_valid_s = self._clock.now() + _TEMPERATURE_SETTLING_S
        if found[reg.SYS_CTRL1] != reg.ADC_EN | reg.TEMP_SEL:
            self._select_thermistors()
        if found[reg.CC_CFG] != reg.CC_CFG_VALUE:
            self._control.write_settings(reg.CC_CFG, bytes([reg.CC_CFG_VALUE]))
        if found[reg.SYS_CTRL2] != reg.CC_EN:
            self.set_fets(charge=None, discharge=None)
        if image[reg.SYS_STAT] & reg.CC_READY:
            self._link.write(reg.SYS_STAT, bytes([reg.CC_READY]))

    def _select_thermistors(self) -> None:
        try:
            self._control.write_settings(reg.SYS_CTRL1, bytes([reg.ADC_EN | reg.TEMP_SEL]))
        finally:
            self._temperatures_valid_s = self._clock.now() + _TEMPERATURE_SETTLING_S

    def _cellbal(self, image: bytes) -> bytes:
        registers = image[reg.CELLBAL1 : reg.CELLBAL1 + self._part.groups]
        return bytes(value & reg.CELLBAL_MASK for value in registers)

    def _take_current(self, image: bytes, code: int, read_s: float) -> CurrentSample | None:
        if not image[reg.SYS_STAT] & reg.CC_READY:
            self._counter.note_flag_clear(read_s)
            return None
        self._link.write(reg.SYS_STAT, bytes([reg.CC_READY]))
        return self._counter.take(code, read_s, self._clock.now())

    def _cells_v(
        self, codes: Sequence[int], now_s: float, reasons: dict[str, str]
    ) -> tuple[float, ...] | None:
        fitted = [codes[n - 1] & conversions.CODE_MASK for n in self._map.inputs]
        if now_s < self._cells_valid_s:
            reason = _why_not_yet(self._cells_valid_s)
        elif not any(fitted):
            reason = "every cell reads zero"
        elif max(fitted) >= conversions.CELL_SATURATION:
            reason = f"cell {fitted.index(max(fitted)) + 1} is over range; check its sense wires"
        else:
            return conversions.cells_v(fitted, self.calibration)
        reasons["cells_v"] = reasons["pack_v"] = reason
        return None

    def _temperatures_c(
        self, codes: Sequence[int], now_s: float, reasons: dict[str, str]
    ) -> tuple[float | None, ...]:
        if now_s < self._temperatures_valid_s:
            reasons["temperatures_c"] = _why_not_yet(self._temperatures_valid_s)
            return (None,) * len(self._ts_pins)
        temperatures_c: list[float | None] = []
        for pin in self._ts_pins:
            try:
                temperatures_c.append(self._celsius(codes[_BAT + pin]))
            except OutOfRangeError as error:
                temperatures_c.append(None)
                reasons["temperatures_c"] = f"the thermistor on TS{pin} is {error}"
        return tuple(temperatures_c)


def _why_not_yet(valid_s: float) -> str:
    return "the chip has an internal fault (XREADY)" if valid_s == math.inf else "not converted yet"
