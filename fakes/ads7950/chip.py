"""The frames, the pipeline and the converter of the ADS7950 family."""

from collections import deque
from collections.abc import Callable, Sequence

from packhal.fakes.ads7950.gpio import (
    POWER_DOWN_GPIO,
    RANGE_GPIO,
    RESET,
    PinRoles,
    objection,
    pin_roles,
)
from packhal.fakes.ads7950.sequencer import Mode, Sequencer
from packhal.fakes.pin import FakePin
from packhal.fakes.quantity import Quantity, require_not_negative, value_at
from packhal.fakes.tolerances import Tolerances
from packhal.fakes.violations import note
from packhal.hal import Clock, ConfigError

_PARTS = {
    f"ADS{first + index}": (bits, channels)
    for first, bits in ((7950, 12), (7954, 10), (7958, 8))
    for index, channels in enumerate((4, 8, 12, 16))
}
_GPIO_PINS = {"TSSOP": 4, "VQFN": 1}

_MAX_HZ = 20e6
_MAX_ISOLATED_HZ = 12.5e6  # The ISO724xC needs pulses of 40 ns (SLLS868T).
_OUTPUT_DELAY_S = 17e-9  # At +VBD = 5 V.

_LOAD = 1 << 11
_RESTART = 1 << 10
_RANGE_2 = 1 << 6
_POWER_DOWN = 1 << 5
_GPIO_READOUT = 1 << 4
_HIGH_LIMIT = 1 << 13
_LAST_LIMIT = 1 << 12

# The way out of an unknown state begins with this word, which a pending mask frame swallows.
_RECOVERY_WORD = 0x1800
_RESET_WORD = 0x4200
_INVALID_CODE = 0xA5A


class FakeADS7950:
    """Any of the twelve parts, ADS7950 to ADS7961, as an `SPITarget`.

    Where the datasheet is silent it does what is worst for a driver. A result that must be
    discarded has the right address and the code 0xA5A. The word after a reset and the one after
    an alarm sequence are lost, which is a violation unless that word is 0x0000. A power-down
    forgets the scan registers.

    `isolator_delay_s` is one crossing of an isolator; data makes two. A `seed` adds offset, gain
    error, non-linearity and noise. `ConfigError` for an unknown part or package, more inputs than
    channels, or a reference outside 2 to 3 V.
    """

    spi_mode = 0

    def __init__(
        self,
        clock: Clock,
        part: str = "ADS7950",
        *,
        inputs_v: Sequence[Quantity] = (),
        vref_v: float = 2.5,
        supply_v: float = 5.0,
        package: str = "TSSOP",
        isolator_delay_s: float = 0.0,
        seed: int | None = None,
    ) -> None:
        if part not in _PARTS:
            raise ConfigError(f"the part must be one of {', '.join(_PARTS)}, not {part!r}")
        if package not in _GPIO_PINS:
            raise ConfigError(f"the package must be TSSOP or VQFN, not {package!r}")
        self.bits, self.channels = _PARTS[part]
        if len(inputs_v) > self.channels:
            raise ConfigError(f"the {part} has {self.channels} inputs, not {len(inputs_v)}")
        if not 2.0 <= vref_v <= 3.0:
            raise ConfigError(f"the reference must be 2 to 3 V, not {vref_v}")
        self.inputs_v: list[Quantity] = [*inputs_v, *[0.0] * (self.channels - len(inputs_v))]
        """The voltage at each channel."""
        self.gpio = tuple(FakePin(clock) for _ in range(_GPIO_PINS[package]))
        """GPIO0 and up: write those that are inputs, read the others."""
        self.violations: list[str] = []
        self.words: deque[int] = deque(maxlen=1000)
        """The latest whole words from the host."""
        self.isolator_delay_s = isolator_delay_s

        tolerances = Tolerances(seed, "ADS7950")
        self.offset_lsb = tolerances.within(3.5)
        """Like the other errors, in steps of a 12-bit part."""
        self.gain_lsb = tolerances.within(2.0)
        """The error at full scale."""
        self.inl_lsb = tolerances.within(0.35)
        """A bow, largest at mid-scale; sized by what TI measured on TIPD201 after calibration."""
        self.noise_lsb = 0.0 if tolerances.ideal else 0.5
        """RMS."""

        self._gauss = tolerances.random.gauss
        self._clock = clock
        self._vref_v = vref_v
        self._supply_v = supply_v
        self._dead_byte: int | None = None
        self._selected = False
        self._received = bytearray()
        self._reply = self._invalid_frames = 0
        self._powered_down = False
        self._roles = PinRoles()
        self._unrepeated_loss = ""
        self._reset()
        if len(self.gpio) > 1:
            self.gpio[RANGE_GPIO].watch(self._on_range_pin)
            self.gpio[POWER_DOWN_GPIO].watch(lambda _: self._obey_power_down_pin())

    @property
    def isolator_delay_s(self) -> float:
        """One crossing; setting it also sets `loop_delay_s` and `max_hz`."""
        return self._isolator_delay_s

    @isolator_delay_s.setter
    def isolator_delay_s(self, delay_s: float) -> None:
        require_not_negative(isolator_delay_s=delay_s)
        self._isolator_delay_s = delay_s
        self.loop_delay_s = 2 * delay_s + _OUTPUT_DELAY_S
        self.max_hz = _MAX_ISOLATED_HZ if delay_s else _MAX_HZ

    @property
    def mode(self) -> Mode:
        """How it scans: "manual", "auto-1" or "auto-2"."""
        return self._sequencer.mode

    @property
    def powered_down(self) -> bool:
        """Whether it is asleep, by DI05 or by GPIO3."""
        return self._powered_down

    def brown_out(self) -> None:
        """The supply dips: every register silently returns to its power-up value."""
        self._reset()

    def kill_isolated_side(self, level: bool) -> None:
        """The chip loses power, and the isolator gives the host `level` for every bit."""
        self._reset()
        self._dead_byte = 0xFF if level else 0x00

    def restore_isolated_side(self) -> None:
        """Power comes back, and the chip starts afresh."""
        self._reset()
        self._dead_byte = None

    def select(self) -> None:
        if self._selected:
            note(self.violations, "a frame began inside another")
        self._selected = True
        self._received.clear()
        if self._dead_byte is not None:
            return
        control = self._control
        for pin in self._roles.outputs:
            self.gpio[pin].write(bool(control >> pin & 1))
        if self._powered_down and not control & _POWER_DOWN and not self._held_down():
            self._powered_down = False
            self._invalid_frames = max(self._invalid_frames, 2)
        channel = self._sequencer.channel
        self._code = self._convert(channel)
        self._converted_channel = channel
        tag = self._pin_levels() if control & _GPIO_READOUT else channel
        self._reply = tag << 12 | self._code

    def shift_out(self) -> int:
        if self._dead_byte is not None:
            return self._dead_byte
        position = len(self._received)
        return self._reply >> 8 if position == 0 else self._reply & 0xFF if position == 1 else 0

    def shift_in(self, value: int) -> None:
        self._received.append(value)
        if len(self._received) == 1 and self._dead_byte is None:
            self._switch_multiplexer()

    def deselect(self) -> None:
        if not self._selected:
            return
        self._selected = False
        if len(self._received) != 2:
            note(
                self.violations,
                f"a frame had {8 * len(self._received)} clocks, not 16",
                "frame-length",
            )
        elif self._dead_byte is None:
            self._end_frame(self._received[0] << 8 | self._received[1])

    def _reset(self) -> None:
        for pin in (*self._roles.outputs, *self._roles.alarms):
            self.gpio[pin].write(False)
        self._sequencer = Sequencer(self.channels)
        self._roles = PinRoles()
        self._control = 0
        self._double_range = False
        self._high_limits = [0x3FF] * self.channels
        self._low_limits = [0] * self.channels
        self._powered_down = False
        self._invalid_frames = 1
        self._code = self._converted_channel = 0
        self._take_word: Callable[[int], None] = self._obey

    def _convert(self, channel: int) -> int:
        """The result, left-aligned in 12 bits."""
        unused_bits = 12 - self.bits
        if self._invalid_frames or self._powered_down:
            self._invalid_frames = max(0, self._invalid_frames - 1)
            return _INVALID_CODE >> unused_bits << unused_bits
        span_v = 2 * self._vref_v if self._double_range else self._vref_v
        share = value_at(self.inputs_v[channel], self._clock.now()) / span_v
        steps = (4096 + self.gain_lsb) * share + self.offset_lsb
        if 0 < share < 1:
            steps += 4 * self.inl_lsb * share * (1 - share)
        if self.noise_lsb:
            steps += self._gauss(0.0, self.noise_lsb)
        if steps <= 0:
            return 0
        step = 1 << unused_bits
        return 4096 - step if steps >= 4096 - step else int(steps / step + 0.5) * step

    def _switch_multiplexer(self) -> None:
        self._sequencer.step()
        if self._roles.range_input:
            self._double_range = self.gpio[RANGE_GPIO].read()
        else:
            self._double_range = bool(self._control & _RANGE_2)
        # The margin lets a 2.5 V reference that is a little high work on 5 V, as on TIPD201.
        if self._double_range and 2 * self._vref_v > 1.01 * self._supply_v:
            note(self.violations, "Range 2 needs a supply of twice the reference", "range-supply")

    def _end_frame(self, word: int) -> None:
        self.words.append(word)
        if self._roles.high_alarm is not None or self._roles.low_alarm is not None:
            self._update_alarms()
        if self._control & _POWER_DOWN:
            self._power_down()
        if self._unrepeated_loss and word not in (_RECOVERY_WORD, _RESET_WORD):
            note(self.violations, self._unrepeated_loss, "lost-word")
        self._unrepeated_loss = ""
        self._take_word(word)

    def _update_alarms(self) -> None:
        for alarm in self._roles.alarms:
            self.gpio[alarm].write(False)
        if self._powered_down:
            return
        ignored_bits = 2 if self.bits == 8 else 0
        result = self._code >> 2 + ignored_bits
        high = result > self._high_limits[self._converted_channel] >> ignored_bits
        low = result < self._low_limits[self._converted_channel] >> ignored_bits
        for pin, raised in ((self._roles.high_alarm, high), (self._roles.low_alarm, low)):
            if raised and pin is not None:
                self.gpio[pin].write(True)

    def _obey(self, word: int) -> None:
        match word >> 12:
            case 0b0000:
                pass
            case 0b0001:
                self._select_manually(word)
            case 0b0010:
                self._start_scan("auto-1", word)
            case 0b0011:
                self._start_scan("auto-2", word)
            case 0b0100:
                self._program_gpio(word)
            case 0b1000:
                self._take_word = self._take_mask
            case 0b1001:
                if self._exists(word >> 6 & 0xF):
                    self._sequencer.set_last(word >> 6 & 0xF)
            case nibble if nibble >= 0b1100:
                first_channel = 4 * (nibble & 0b11)
                self._take_word = lambda limit: self._take_limit(first_channel, limit)
                self._exists(first_channel)
            case nibble:
                note(self.violations, f"command {nibble:04b} is undefined")

    def _select_manually(self, word: int) -> None:
        sequencer, channel = self._sequencer, word >> 7 & 0xF
        if sequencer.mode != "manual":
            sequencer.enter("manual")
        if self._exists(channel):
            sequencer.manual_channel = channel
        if word & _LOAD:
            self._control = word & 0x7F

    def _start_scan(self, mode: Mode, word: int) -> None:
        self._sequencer.enter(mode, restart=bool(word & _LOAD and word & _RESTART))
        if word & _LOAD:
            self._control = word & 0x7F

    def _program_gpio(self, word: int) -> None:
        if reason := objection(word, len(self.gpio)):
            note(self.violations, f"GPIO word {word:#06x}: {reason}")
        if word & RESET:
            self._invalid_frames = 1
            self._take_word = self._finish_reset
            return
        self._roles = pin_roles(word, len(self.gpio))
        self._obey_power_down_pin()

    def _take_mask(self, word: int) -> None:
        self._take_word = self._obey
        self._sequencer.set_mask(word)
        if not self._sequencer.mask and word != _RECOVERY_WORD:
            note(self.violations, "the Auto-1 mask has no channel")

    def _take_limit(self, first_channel: int, word: int) -> None:
        if first_channel < self.channels:
            limits = self._high_limits if word & _HIGH_LIMIT else self._low_limits
            limits[first_channel + (word >> 14)] = word & 0x3FF
        if word & _LAST_LIMIT:
            self._take_word = lambda lost: self._lose_word(lost, "an alarm sequence")

    def _finish_reset(self, word: int) -> None:
        self._reset()
        self._lose_word(word, "a reset")

    def _lose_word(self, word: int, after: str) -> None:
        self._take_word = self._obey
        message = f"the word {word:#06x} straight after {after} was lost; send 0x0000 first"
        if word == _RECOVERY_WORD:
            # A recovery from an unknown state allows for this loss, as its next word will show.
            self._unrepeated_loss = message
        elif word:
            note(self.violations, message, "lost-word")

    def _exists(self, channel: int) -> bool:
        if channel >= self.channels:
            note(self.violations, f"channel {channel} does not exist on this part")
        return channel < self.channels

    def _pin_levels(self) -> int:
        return sum(pin.read() << number for number, pin in enumerate(self.gpio))

    def _on_range_pin(self, level: bool) -> None:
        if self._roles.range_input:
            self._invalid_frames = max(self._invalid_frames, 1)
            if self._selected:
                self._reply = self._reply & 0xF000 | _INVALID_CODE

    def _held_down(self) -> bool:
        return self._roles.power_down_input and not self.gpio[POWER_DOWN_GPIO].read()

    def _obey_power_down_pin(self) -> None:
        if self._held_down():
            self._power_down()

    def _power_down(self) -> None:
        if not self._powered_down:
            self._powered_down = True
            self._sequencer.forget_scans()
