"""A trace as a Value Change Dump (IEEE 1364), which PulseView and GTKWave open.

A trace holds bytes and the times of calls, not edges. So the bits are drawn, in a way that
sigrok's decoders read with their default settings.
"""

import heapq
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import TextIO

import numpy as np

from packhal.hal.errors import ConfigError
from packhal.hal.trace.reader import Trace
from packhal.hal.trace.steps import Failure, Step

MAX_BUS_BYTES = 2 << 20
MAX_WIRES = 64

_I2C_HZ = 100e3
_UART_BAUD = 115_200
_STAMPED_PULSE_S = 4e-6
_FIRST_TICK = 10  # A decoder has to see the idle levels first.

# The tick, the wire and its level. Each source gives them in the order of their ticks.
_Change = tuple[int, str, int]
_Changes = Iterator[_Change]


@dataclass(frozen=True, slots=True)
class _Timescale:
    start_s: float
    hz: int

    def tick(self, time_s: float) -> int:
        return _FIRST_TICK + round((time_s - self.start_s) * self.hz)


def write_vcd(trace: Trace, stream: TextIO) -> list[str]:
    """Returns the names of the wires. `ConfigError` if there is nothing to draw, or too much."""
    steps = [entry for entry in trace.entries if isinstance(entry, Step)]
    if sum(map(_bus_bytes, steps)) > MAX_BUS_BYTES:
        raise ConfigError(
            f"the trace holds over {MAX_BUS_BYTES >> 20} MB of traffic, which is too much to draw; "
            "its first lines alone are a trace too"
        )
    # A viewer keeps every tick in memory, and only SPI needs short ones.
    fast = any(_kind(step) in ("spi", "paced") for step in steps)
    start_s = min((step.start_s for step in steps), default=0.0)
    scale = _Timescale(start_s, 10_000_000 if fast else 1_000_000)
    levels, sources = _draw(steps, scale)
    if not 0 < len(levels) <= MAX_WIRES:
        raise ConfigError(f"the trace has {len(levels)} wires to draw; 1 to {MAX_WIRES} can be")

    codes = {wire: chr(ord("%") + index) for index, wire in enumerate(levels)}
    stream.write(f"$timescale {'100 ns' if fast else '1 us'} $end\n")
    stream.write("$comment From packhal. Bytes and calls are as recorded; bits are drawn. $end\n")
    stream.write("$scope module packhal $end\n")
    stream.writelines(f"$var wire 1 {code} {wire} $end\n" for wire, code in codes.items())
    stream.write("$upscope $end\n$enddefinitions $end\n#0\n")
    stream.writelines(f"{level}{codes[wire]}\n" for wire, level in levels.items())
    now = 0
    for tick, wire, level in heapq.merge(*sources, key=itemgetter(0)):
        if level != levels[wire]:
            if tick > now:
                now = tick
                stream.write(f"#{now}\n")
            levels[wire] = level
            stream.write(f"{level}{codes[wire]}\n")
    last = max(now, *(scale.tick(step.end_s) for step in steps))
    stream.write(f"#{last + scale.hz // 1000}\n")
    return list(codes)


def _draw(steps: list[Step], scale: _Timescale) -> tuple[dict[str, int], list[_Changes]]:
    """The wires with their first levels, and the sources of their changes."""
    devices = defaultdict[tuple[str, str], list[Step]](list)
    # A stream is named after its data-ready pin, but its frames cross its board's SPI wires.
    spis = {_board(step): step.device for step in steps if _kind(step) == "spi"}
    for step in steps:
        devices[step.device, _kind(step)].append(step)
        if _kind(step) == "paced":
            devices[spis.get(_board(step), step.device), "spi"].append(step)

    levels: dict[str, int] = {}
    sources: list[_Changes] = []
    for (device, kind), calls in devices.items():
        name = re.sub(r"[^\w.-]", "_", device[:80], flags=re.ASCII) or "_"
        if kind == "i2c":
            levels |= {f"{name}.SCL": 1, f"{name}.SDA": 1}
            sources.append(_i2c(name, calls, scale))
        elif kind == "spi":
            levels |= {f"{name}.CLK": 0, f"{name}.MISO": 0, f"{name}.MOSI": 0, f"{name}.CS": 1}
            sources.append(_spi(name, calls, scale))
        elif kind == "uart":
            levels |= {f"{name}.RX": 1, f"{name}.TX": 1}
            sources += [_uart(f"{name}.RX", calls, "reply", scale)]
            sources += [_uart(f"{name}.TX", calls, "data", scale)]
        elif kind == "paced":
            levels[name] = 1
            times_s = (time_s for call in calls for time_s in _times_s(call))
            sources.append(_pulses(name, times_s, 0, scale))
        elif kind == "pulses":
            levels[name] = 0
            sources.append(_captures(name, calls, scale))
        else:
            changes = list(_pins(name, calls, scale))
            for _, wire, level in changes:
                levels.setdefault(wire, level)
            sources.append(iter(changes))
        if failed := [c for c in calls if isinstance(c.outcome, Failure) and _kind(c) == kind]:
            levels[f"{name}.error"] = 0
            sources.append(_errors(f"{name}.error", failed, scale))
    return levels, sources


def _i2c(name: str, calls: list[Step], scale: _Timescale) -> _Changes:
    scl, sda = f"{name}.SCL", f"{name}.SDA"
    address = tick = 0
    for call in calls:
        address = call.answer.get("address", address) & 0x7F
        # Each message follows a start condition, and each byte has its acknowledge bit.
        if isinstance(call.outcome, Failure):
            refused = call.outcome.kind == "NackError" and not call.opens
            messages = [[(address << 1, 1)]] if refused else []
        elif call.opens:
            messages = []
        else:
            messages = [[(byte, 0) for byte in (address << 1, *call.asked["data"])]]
            if reply := call.outcome.get("reply"):
                acknowledged = [(byte, 0) for byte in (address << 1 | 1, *reply[:-1])]
                messages.append([*acknowledged, (reply[-1], 1)])
        if not messages:
            continue
        clocks = sum(9 * len(message) + 2 for message in messages)
        period_s = min(1 / _I2C_HZ, (call.end_s - call.start_s) / clocks)
        third = max(1, int(period_s * scale.hz / 3))
        edges: list[tuple[str, int]] = []
        for message in messages:
            edges += [(sda, 1), (scl, 1), (sda, 0), (scl, 0)]
            for byte, nack in message:
                for bit in (*_bits(byte), nack):
                    edges += [(sda, bit), (scl, 1), (scl, 0)]
        tick = max(tick, scale.tick(call.start_s))
        for wire, level in (*edges, (sda, 0), (scl, 1), (sda, 1)):
            yield tick, wire, level
            tick += third


def _spi(name: str, calls: list[Step], scale: _Timescale) -> _Changes:
    """Data holds over both edges of the clock, because the trace does not say the mode."""
    clk, miso, mosi, cs = (f"{name}.{wire}" for wire in ("CLK", "MISO", "MOSI", "CS"))
    period, tick, frame_size = 3, 0, 1
    for call in calls:
        answer = call.answer
        if answer.get("actual_hz", 0) >= 1:
            period = max(3, int(scale.hz / answer["actual_hz"]))
        reply = answer.get("reply", b"")
        if call.operation != "paced.read":
            frame_size = max(1, call.asked.get("frame_size", len(reply)))
        sent, times_s = call.asked.get("data", bytes(len(reply))), _times_s(call)
        for index, start in enumerate(range(0, len(reply), frame_size)):
            tick = max(tick, scale.tick(times_s[index] if index < len(times_s) else call.start_s))
            yield tick, cs, 0
            frame = slice(start, start + frame_size)
            for sent_byte, reply_byte in zip(sent[frame], reply[frame], strict=False):
                for sent_bit, reply_bit in zip(_bits(sent_byte), _bits(reply_byte), strict=True):
                    yield tick, mosi, sent_bit
                    yield tick, miso, reply_bit
                    yield tick + period // 3, clk, 1
                    yield tick + period - 1, clk, 0
                    tick += period
            yield tick, cs, 1
            tick += period


def _uart(wire: str, calls: list[Step], field: str, scale: _Timescale) -> _Changes:
    tick, bit_ticks = 0, scale.hz / _UART_BAUD
    for call in calls:
        if isinstance(call.outcome, Failure):
            continue
        tick = max(tick, scale.tick(call.start_s))
        for byte in {**call.asked, **call.outcome}.get(field, b""):
            for index, bit in enumerate((0, *reversed(_bits(byte)), 1)):
                yield tick + round(index * bit_ticks), wire, bit
            tick += round(10 * bit_ticks) + 1


def _pins(name: str, calls: list[Step], scale: _Timescale) -> _Changes:
    """Levels as they were written or read. Guarded lines also go to rest when a lease ends."""

    def lines(time_s: float, levels: Iterable[bool]) -> _Changes:
        for index, level in enumerate(levels):
            yield scale.tick(time_s), f"{name}.{index}", int(level)

    rest: tuple[bool, ...] = ()
    lapse_s: float | None = None
    for call in calls:
        if lapse_s is not None and lapse_s < call.end_s:
            yield from lines(lapse_s, rest)
            lapse_s = None
        if isinstance(call.outcome, Failure):
            continue
        fields = {**call.asked, **call.outcome}
        rest = fields.get("rest", rest)
        if "level" in fields:
            yield scale.tick(call.end_s), name, int(fields["level"])
        else:
            yield from lines(call.end_s, fields.get("levels", rest))
        if "lease_s" in fields:
            lapse_s = call.end_s + fields["lease_s"] if fields["lease_s"] > 0 else None


def _captures(wire: str, calls: list[Step], scale: _Timescale) -> _Changes:
    for call in calls:
        answer = call.answer
        if answer.get("nominal_hz", 0) >= 1:
            bits = np.unpackbits(np.frombuffer(answer["bits"], np.uint8))
            for index in np.flatnonzero(np.diff(bits, prepend=1 - bits[:1])).tolist():
                yield (
                    scale.tick(call.start_s + index / answer["nominal_hz"]),
                    wire,
                    int(bits[index]),
                )
        yield from _pulses(wire, (call.start_s + time_s for time_s in _times_s(call)), 1, scale)


def _pulses(wire: str, times_s: Iterable[float], level: int, scale: _Timescale) -> _Changes:
    for time_s in times_s:
        yield scale.tick(time_s), wire, level
        yield scale.tick(time_s + _STAMPED_PULSE_S), wire, 1 - level


def _errors(wire: str, failed: list[Step], scale: _Timescale) -> _Changes:
    for call in failed:
        yield scale.tick(call.start_s), wire, 1
        yield scale.tick(call.end_s) + 1, wire, 0


def _kind(step: Step) -> str:
    return step.operation.partition(".")[0]


def _board(step: Step) -> str:
    return step.device.rpartition(".")[0]


def _times_s(step: Step) -> list[float]:
    times_s = np.frombuffer(step.answer.get("times_s", b""), "<f8")
    if not (np.abs(times_s) < 1e12).all():
        raise ConfigError(f'line {step.line} of the trace: "times_s" is out of range')
    return list(times_s.tolist())


def _bits(byte: int) -> list[int]:
    return [byte >> shift & 1 for shift in range(7, -1, -1)]


def _bus_bytes(step: Step) -> int:
    """A sampled pin is mostly idle, so it counts for less."""
    answer = step.answer
    drawn = max(len(step.asked.get("data", b"")), len(answer.get("reply", b"")))
    return drawn + (len(answer.get("bits", b"")) + len(answer.get("times_s", b""))) // 8
