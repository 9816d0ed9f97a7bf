"""Records D2 with one long read, eight samples a byte."""

import math

from packhal.hal.errors import BusTimeoutError, ConfigError, DataError
from packhal.hal.ftdi import mpsse
from packhal.hal.ftdi.chips import CLOCK, DATA_IN
from packhal.hal.ftdi.engine import Engine, Role
from packhal.hal.ftdi.link import GRACE_S, Link
from packhal.hal.ftdi.mpsse import Timing
from packhal.hal.pulses import SampledLevels

_ROLES = {CLOCK: Role("the pulse input's sampling clock"), DATA_IN: Role("the pulse input")}

# Stalls are seen only while USB reads end each millisecond, on a packet that is not full.
_FASTEST_HZ = 2e6
_FULLEST_PACKET = 0.8
_LONGEST_CAPTURE_S = 30.0


class FtdiPulseInput:
    """A `PulseInput`."""

    def __init__(self, engine: Engine, hz: float) -> None:
        if hz > _FASTEST_HZ:
            raise ConfigError(f"an FTDI pulse input samples at 2 MHz at most, not {hz} Hz")
        self._engine = engine
        self._hz = Timing.at_most(hz).hz

    def attach(self) -> None:
        with self._engine.locked("pulse input set-up"):
            self._engine.claim(_ROLES)

    def capture(self, duration_s: float) -> SampledLevels:
        if not 0 < duration_s <= _LONGEST_CAPTURE_S:
            raise ConfigError(
                f"a capture lasts above 0 and up to {_LONGEST_CAPTURE_S:g} s, not {duration_s}"
            )
        engine = self._engine
        with engine.locked("pulse capture"):
            # At full speed, as behind most USB isolators, packets are an eighth of the size.
            with engine.using_link("pulse capture") as link:
                timing = Timing.at_most(min(self._hz, 8 * _FULLEST_PACKET * link.packet_rate))
            hz = timing.hz
            engine.transact("pulse capture", mpsse.READ_D_PINS, 1, timing=timing)
            with engine.using_link("pulse capture") as link:
                link.set_low_latency(True)
                bits, stalled = self._record(link, math.ceil(duration_s * hz / 8), hz)
                link.set_low_latency(False)
        if stalled:
            raise DataError(
                f"{engine.url}: pulse capture: the host was away for longer than the adapter's "
                f"FIFO lasts ({8e3 * engine.chip.reply_limit / hz:.0f} ms), so the record has a "
                "hole; measure again"
            )
        return SampledLevels(bits, hz)

    def _record(self, link: Link, size: int, hz: float) -> tuple[bytes, bool]:
        """The samples, and whether the engine may have stood still on a full FIFO.

        It does so without a flag. But each read empties the FIFO, so its length tells how full
        that was; two are added, in case the chip had already set a packet aside. The host's
        clock is a second witness.
        """
        clock, limit = self._engine.clock, self._engine.chip.reply_limit
        fifo_s = 8 * limit / hz
        bits, previous, stalled = bytearray(), 0, False
        link.write(mpsse.repeated(mpsse.READ, size))
        left_s = clock.now()
        timeout = link.read_timeout(GRACE_S)
        while len(bits) < size:
            last_try = timeout.spend()
            stalled |= clock.now() - left_s > fifo_s and size - len(bits) > limit
            more = link.poll()
            left_s = clock.now()
            stalled |= previous + len(more) > limit
            previous = len(more)
            bits += more
            if more:
                timeout = link.read_timeout(GRACE_S)
            elif last_try:
                raise BusTimeoutError(f"only {len(bits)} of {size} bytes came")
        return bytes(bits), stalled
