"""The fake chip as a bus and a test see it."""

import math

import numpy as np
from numpy.typing import NDArray

from packhal.fakes.bq769x0 import registers as reg
from packhal.fakes.bq769x0.alarm import Alarm
from packhal.fakes.bq769x0.core import BOOT_S, Core
from packhal.fakes.bq769x0.parts import find_part
from packhal.fakes.clock import VirtualClock
from packhal.fakes.pack import BasePack, checks
from packhal.fakes.pin import FakePin
from packhal.fakes.targets import Signal
from packhal.hal import ConfigError

_BOOT_PULSE_S = 0.002


class FakeBQ769x0:
    """A bq769x0 on `pack`, as an `I2CTarget`. It sees only bytes and time.

    It starts as if its boot had just ended, or in SHIP mode if not `awake`. Cell voltages first
    come 250, 400 or 800 ms after a boot, by part, and temperatures after 2 s. The default gain and
    offset are those of real parts, not the nominal ones.

    `clock_error` lengthens every period by that fraction; real parts are within 0.035. Each upper
    group's cells reach the registers `link_delay_s` after those of the group below. `noise_lsb` is
    the RMS noise of a voltage; the current has half as much. `boot_pin` is wired to TS1.
    `ConfigError` for a part that does not exist or does not suit the pack.
    """

    def __init__(
        self,
        clock: VirtualClock,
        pack: BasePack,
        part: str = "BQ7693003",
        *,
        gain_uv: int = 377,
        offset_mv: int = 47,
        clock_error: float = 0.0,
        link_delay_s: float = 0.125,
        noise_lsb: float = 1.0,
        awake: bool = True,
        boot_pin: FakePin | None = None,
        seed: int = 0,
    ) -> None:
        found = find_part(part, pack.series)
        self._clock = clock
        self._core = core = Core(
            clock,
            pack,
            found,
            gain_uv=checks.whole("gain_uv", gain_uv, 365, 396),
            offset_mv=checks.whole("offset_mv", offset_mv, -128, 127),
            stretch=1 + checks.within("clock_error", clock_error, -0.2, 0.2),
            link_delay_s=checks.within("link_delay_s", link_delay_s, 0, 0.125),
            noise_lsb=checks.within("noise_lsb", noise_lsb, 0, 1000),
            seed=seed,
        )
        self.pack = pack
        """The cells that it measures."""
        self.address = found.address
        """The part's 7-bit address."""
        self.crc = found.crc
        """Whether the part uses a CRC."""
        self.alert: Signal = _AlertPin(core)
        """The ALERT pin, which also serves as an `InputPin`."""
        self.violations = core.audit.violations
        """What the host did that is harmful: it balanced neighbours or a shorted input, set a
        reserved bit, DELAY_DIS or a wrong CC_CFG, cleared a fault that it had not read, or closed
        a FET with the ADC off or before it had written and read back the trips since the boot."""
        self._boot_pulse = Alarm(clock, self.press_boot_button)
        if boot_pin is not None:
            core.thermometer.boot_signal = boot_pin.read()
            boot_pin.watch(self._follow_boot_pin)
        if awake:
            core.boot(clock.now() - BOOT_S)
            core.finish_boot()

    def start(self, address_byte: int) -> bool:
        """See `I2CTarget.start`."""
        core = self._core
        return self._clock.now() >= core.answers_from_s and core.port.start(address_byte)

    def write(self, data: bytes) -> bool:
        """See `I2CTarget.write`."""
        return self._core.port.write(data)

    def read(self, length: int) -> bytes:
        """See `I2CTarget.read`."""
        return self._core.port.read(length)

    def stop(self) -> None:
        """See `I2CTarget.stop`."""
        self._core.port.stop()

    @property
    def awake(self) -> bool:
        """False in SHIP mode."""
        return self._core.awake

    @property
    def registers(self) -> bytes:
        """A copy of all registers, by address. Looking does not count as a read by the host."""
        self._core.refresh_load_present()
        return bytes(self._core.memory)

    @property
    def charge_fet(self) -> bool:
        """Whether the CHG pin is high. The pack knows whether the FET obeys."""
        return bool(self._core.memory[reg.SYS_CTRL2] & reg.CHG_ON)

    @property
    def discharge_fet(self) -> bool:
        """Whether the DSG pin is high."""
        return bool(self._core.memory[reg.SYS_CTRL2] & reg.DSG_ON)

    @property
    def balancing(self) -> tuple[int, ...]:
        """The pack cells that are being balanced, counted from 1."""
        return self._core.balancing

    @property
    def cc_samples(self) -> int:
        """How many results the coulomb counter has made."""
        return self._core.counter.samples

    @property
    def cc_overwritten(self) -> int:
        """How many of them were replaced while CC_READY was still set."""
        return self._core.counter.overwritten

    @property
    def acknowledges_ship(self) -> bool:
        """Whether the last byte of the SHIP command is acknowledged. TI does not say; set it."""
        return self._core.acknowledges_ship

    @acknowledges_ship.setter
    def acknowledges_ship(self, acknowledges: bool) -> None:
        self._core.acknowledges_ship = acknowledges

    def press_boot_button(self) -> None:
        """Leave SHIP mode. I2C works after 1 ms, and the boot is complete after 10 ms."""
        self._core.boot(self._clock.now())

    def lose_power(self) -> None:
        """Interrupt the supply, which leaves the chip in SHIP mode."""
        self._core.shut_down()

    def reboot(self, *, blank: bool = False) -> None:
        """Reset and boot. After a `blank` boot the cells and the offset read 0 until the next."""
        self._core.shut_down()
        self._core.boot(self._clock.now(), blank=blank)

    def raise_xready(self, lasting_s: float = 0.0) -> None:
        """Break the link between the groups; the cells read 0 until a scan after XREADY is cleared.

        It cannot be cleared for `lasting_s`, which may be `math.inf`.
        """
        self._core.link_broken_until_s = self._clock.now() + lasting_s
        self._core.latch(reg.XREADY)

    def mend_link(self) -> None:
        """End the cause of a lasting XREADY. The bit stays set."""
        self._core.link_broken_until_s = -math.inf

    def lose_adc_enable(self) -> None:
        """Clear ADC_EN: the readings freeze, and OV and UV protection stops."""
        self.corrupt(reg.SYS_CTRL1, self._core.memory[reg.SYS_CTRL1] & ~reg.ADC_EN)

    def hold_alert(self, high: bool) -> None:
        """Pull ALERT high from outside, or let go. The chip notices while SYS_STAT is clear."""
        self._core.alert_held = high
        self._core.settle()

    def trip(self, fault: str) -> None:
        """Latch OCD, SCD, OV, UV, OVRD_ALERT or XREADY now, without a cause."""
        if fault not in reg.FAULTS:
            raise ConfigError(f"there is no fault {fault!r}; there are {', '.join(reg.FAULTS)}")
        self._core.latch(reg.FAULTS[fault])

    def corrupt(self, register: int, value: int) -> None:
        """Change any register behind the host's back. The chip acts on the new value."""
        checks.whole("the register", register, 0, 0xFF)
        checks.whole("the value", value, 0, 0xFF)
        if self.awake:
            self._core.memory[register] = value
            self._core.settle()

    def force_code(self, result: str, code: int | None) -> None:
        """Make VC1 to VC15, BAT, TS1 to TS3 or CC read `code` from now on; None ends that.

        OV, UV and BAT follow a forced cell at the next scan.
        """
        self._core.results.force(result, code)

    def _follow_boot_pin(self, level: bool) -> None:
        self._core.thermometer.boot_signal = level
        if level and not self.awake:
            self._boot_pulse.set(self._clock.now() + _BOOT_PULSE_S)
        else:
            self._boot_pulse.cancel()


class _AlertPin:
    def __init__(self, core: Core) -> None:
        self._core = core

    def read(self) -> bool:
        return self._core.alert_held or self._core.memory[reg.SYS_STAT] != 0

    def changes(self, until_s: float, limit: int | None = None) -> NDArray[np.float64]:
        """At most one rise, as only the host brings it down. A trip shows once its delay runs."""
        rise_s = math.inf if self.read() else self._core.next_event_s
        return np.array([rise_s] if rise_s <= until_s and rise_s < math.inf else [])[:limit]
