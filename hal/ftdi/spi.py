"""SPI: many frames in one USB round trip."""

from collections.abc import Iterator

from packhal.hal.errors import BusError, ConfigError
from packhal.hal.ftdi import mpsse
from packhal.hal.ftdi.chips import CLOCK, DATA_IN, DATA_OUT, RETURNED_CLOCK
from packhal.hal.ftdi.engine import INPUT, Engine, Role
from packhal.hal.ftdi.mpsse import Timing
from packhal.hal.spi import Sampling

CHIP_SELECT = Role("a chip select")
STREAM_NEEDS_PORT = (
    "a stream keeps the whole port waiting for its chip, so other SPI chips need another port"
)
_BUS_ROLES = {
    CLOCK: Role("the SPI clock"),
    DATA_OUT: Role("the SPI data output"),
    DATA_IN: Role("the SPI data input"),
}

# Pin writes that last 1.2 µs or more: ten times the way through two isolators.
_ECHO_DELAY_OPCODES = 8
_CHECK_RETURNED_CLOCK = "check the wire to D7 and the supply of the isolated side"


class FtdiSPI:
    """A `TunableSPIDevice`."""

    def __init__(self, engine: Engine, select: int, mode: int, hz: float) -> None:
        if mode not in range(4):
            raise ConfigError(f"the SPI mode must be 0, 1, 2 or 3, not {mode!r}")
        if select in _BUS_ROLES:
            raise ConfigError("D0, D1 and D2 carry the SPI clock and data; chip select cannot")
        self.engine = engine
        self.select = select
        self._mode = mode
        self._idle_high = mode >= 2
        # The engine changes data only at the end of a clock pulse, where modes 1 and 3 sample
        # it. A third phase holds it past that edge.
        self._phases = 3 if mode % 2 else 2
        self._sampling = Sampling.NORMAL
        self.timing = Timing.at_most(hz, phases=self._phases)

    def attach(self) -> None:
        with self.engine.locked("SPI set-up"):
            if self.engine.sole_select not in (None, self.select):
                raise ConfigError(f"{self.engine.url}: {STREAM_NEEDS_PORT}")
            self.engine.claim({**_BUS_ROLES, self.select: CHIP_SELECT})
            pins = CLOCK | DATA_OUT | self.select
            self.engine.drive("SPI set-up", pins, self.select | CLOCK * self._idle_high)

    @property
    def hz(self) -> float:
        return self.timing.hz

    @property
    def samplings(self) -> frozenset[Sampling]:
        return frozenset(Sampling if self._phases == 2 else [Sampling.NORMAL])

    def tune(self, hz: float, sampling: Sampling = Sampling.NORMAL) -> float:
        self.check_sampling(sampling)
        adaptive = sampling == Sampling.RETURNED_CLOCK
        timing = Timing.at_most(hz, phases=self._phases, adaptive=adaptive)
        with self.engine.locked("SPI tuning"):
            if adaptive:
                self.engine.claim({RETURNED_CLOCK: INPUT})
                self._check_returned_clock()
            self.timing, self._sampling = timing, sampling
        return timing.hz

    def check_sampling(self, sampling: Sampling) -> None:
        if sampling not in self.samplings:
            raise ConfigError(
                f"{self.engine.url}: SPI mode {self._mode} cannot sample by {str(sampling)!r}, "
                f"only by {', '.join(sorted(self.samplings))}"
            )

    def exchange(self, data: bytes) -> bytes:
        return self.exchange_frames(data, len(data) or 1)

    def exchange_frames(self, data: bytes, frame_size: int) -> bytes:
        if frame_size < 1 or len(data) % frame_size:
            raise ConfigError(f"{len(data)} bytes are not whole frames of {frame_size} bytes")
        if not data:
            return b""
        with self.engine.locked("SPI exchange"):
            adaptive = self.timing.adaptive
            if adaptive:
                self._check_returned_clock()
            advice = _CHECK_RETURNED_CLOCK if adaptive else "check the USB cable"
            return b"".join(
                self.engine.transact(
                    "SPI exchange",
                    commands,
                    length,
                    timing=self.timing,
                    busy_s=8 * length / self.hz,
                    advice=advice,
                )
                for commands, length in self._batches(bytes(data), frame_size)
            )

    def park_clock(self) -> bytes:
        """The command that brings the clock to this chip's idle level, before it is selected."""
        self.engine.levels = self.engine.levels & ~CLOCK | CLOCK * self._idle_high
        return self.engine.pins()

    @property
    def read_opcode(self) -> int:
        at_end_of_pulse = self._phases == 3 or self._sampling == Sampling.LATER_EDGE
        return mpsse.READ | mpsse.READ_ON_FALL * (at_end_of_pulse != self._idle_high)

    def _batches(self, data: bytes, frame_size: int) -> Iterator[tuple[bytes, int]]:
        """Commands and the length of their reply, which the FIFO can always hold."""
        limit = self.engine.chip.reply_limit
        opcode = self.read_opcode | mpsse.WRITE | mpsse.WRITE_ON_FALL * (not self._idle_high)
        park = self.park_clock()
        select = self.engine.pins(self.select, low=self.select)
        deselect = self.engine.pins(self.select)
        if frame_size <= limit:
            head = select + mpsse.counted(opcode, frame_size)
            for batch in _pieces(data, limit - limit % frame_size):
                frames = (deselect + head).join(_pieces(batch, frame_size))
                yield park + head + frames + deselect, len(batch)
            return
        for frame in _pieces(data, frame_size):
            pieces = _pieces(frame, limit)
            for number, piece in enumerate(pieces, 1):
                before = park + select if number == 1 else b""
                after = deselect if number == len(pieces) else b""
                yield before + mpsse.counted(opcode, len(piece)) + piece + after, len(piece)

    def _check_returned_clock(self) -> None:
        """Without it the engine would wait for good, and only a reset gets it going again."""
        rest = self.park_clock()
        pulse = self.engine.pins(low=CLOCK) if self._idle_high else self.engine.pins(high=CLOCK)
        commands = b"".join(
            pins * _ECHO_DELAY_OPCODES + mpsse.READ_D_PINS for pins in (pulse, rest)
        )
        seen = self.engine.transact("checking the returned clock", commands, 2)
        if [bool(pins & RETURNED_CLOCK) for pins in seen] != [not self._idle_high, self._idle_high]:
            raise BusError(
                f"{self.engine.url}: the returned clock does not follow D0; {_CHECK_RETURNED_CLOCK}"
            )


def _pieces(data: bytes, size: int) -> list[bytes]:
    return [data[at : at + size] for at in range(0, len(data), size)]
