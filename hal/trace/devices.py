"""Each contract of the HAL, with its calls passed to a recorder or a player.

Recording and replay share these classes, so they cannot disagree about a call's fields.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ClassVar, Generic, Protocol, TypeVar, cast

from packhal.hal.i2c import I2CDevice
from packhal.hal.paced import FrameBlock, FrameStream, PacedReader
from packhal.hal.pins import GuardedOutputs, InputPin, OutputPin, RenewableOutputs
from packhal.hal.pulses import EdgeTimes, PulseInput, SampledLevels
from packhal.hal.spi import Sampling, TunableSPIDevice
from packhal.hal.trace.steps import Fields
from packhal.hal.uart import Uart

_Device = TypeVar("_Device")


class CallHandler(Protocol):
    def call(
        self, device: str, operation: str, asked: Fields, perform: Callable[[], Fields]
    ) -> Fields:
        """The answer to a call. A recorder gets it from `perform`; a replay never calls that."""


class _Traced(Generic[_Device]):
    _KIND: ClassVar[str]

    def __init__(self, handler: CallHandler, name: str, opener: Callable[[], _Device]) -> None:
        self._handler = handler
        self._name = name

        def perform() -> Fields:
            self._device = opener()
            return self._properties()

        self._opened = self._ask("open", perform)

    def _properties(self) -> Fields:
        return {}

    def _ask(self, operation: str, perform: Callable[[], Fields], **asked: Any) -> Fields:
        return self._handler.call(self._name, f"{self._KIND}.{operation}", asked, perform)

    def _tell(self, operation: str, perform: Callable[[], object], **asked: Any) -> None:
        def without_answer() -> Fields:
            perform()
            return {}

        self._ask(operation, without_answer, **asked)

    def _transfer(self, operation: str, perform: Callable[[], bytes], **asked: Any) -> bytes:
        return bytes(self._ask(operation, lambda: {"reply": bytes(perform())}, **asked)["reply"])


class TracedI2C(_Traced[I2CDevice]):
    _KIND = "i2c"

    def __init__(self, handler: CallHandler, name: str, opener: Callable[[], I2CDevice]) -> None:
        super().__init__(handler, name, opener)
        self.address: int = self._opened["address"]

    def _properties(self) -> Fields:
        return {"address": self._device.address}

    def write(self, data: bytes) -> None:
        self._tell("write", lambda: self._device.write(data), data=bytes(data))

    def write_read(self, data: bytes, length: int) -> bytes:
        return self._transfer(
            "write_read",
            lambda: self._device.write_read(data, length),
            data=bytes(data),
            length=int(length),
        )


class TracedSPI(_Traced[TunableSPIDevice]):
    _KIND = "spi"

    def __init__(
        self, handler: CallHandler, name: str, opener: Callable[[], TunableSPIDevice]
    ) -> None:
        super().__init__(handler, name, opener)
        self.hz: float = self._opened["actual_hz"]
        self.samplings = frozenset[Sampling](self._opened["samplings"])

    def _properties(self) -> Fields:
        return {"actual_hz": float(self._device.hz), "samplings": sorted(self._device.samplings)}

    def exchange(self, data: bytes) -> bytes:
        return self._transfer("exchange", lambda: self._device.exchange(data), data=bytes(data))

    def exchange_frames(self, data: bytes, frame_size: int) -> bytes:
        return self._transfer(
            "exchange_frames",
            lambda: self._device.exchange_frames(data, frame_size),
            data=bytes(data),
            frame_size=int(frame_size),
        )

    def tune(self, hz: float, sampling: Sampling = Sampling.NORMAL) -> float:
        self.hz = self._ask(
            "tune",
            lambda: {"actual_hz": float(self._device.tune(hz, sampling))},
            hz=float(hz),
            sampling=str(sampling),
        )["actual_hz"]
        return float(self.hz)


class TracedPacedReader(_Traced[PacedReader]):
    """It is its own `FrameStream`: only one can be open."""

    _KIND = "paced"

    @contextmanager
    def stream(self, frame_size: int, period_s: float) -> Iterator[FrameStream]:
        running = ExitStack()

        def start() -> None:
            self._stream = running.enter_context(self._device.stream(frame_size, period_s))

        self._tell("start", start, frame_size=int(frame_size), period_s=float(period_s))
        try:
            yield self
        finally:
            self._tell("stop", running.close)

    def read(self, count: int, timeout_s: float) -> FrameBlock:
        def perform() -> Fields:
            block = self._stream.read(count, timeout_s)
            times_s = _pack_times(block.times_s)
            return {"reply": bytes(block.data), "times_s": times_s, "gaps": block.gaps}

        answer = self._ask("read", perform, count=int(count))
        return FrameBlock(answer["reply"], _unpack_times(answer["times_s"]), answer["gaps"])


class TracedPulses(_Traced[PulseInput]):
    _KIND = "pulses"

    def capture(self, duration_s: float) -> SampledLevels | EdgeTimes:
        def perform() -> Fields:
            found = self._device.capture(duration_s)
            if isinstance(found, SampledLevels):
                return {"bits": bytes(found.bits), "nominal_hz": float(found.nominal_hz)}
            return {"times_s": _pack_times(found.times_s), "watched_s": float(found.duration_s)}

        answer = self._ask("capture", perform, duration_s=float(duration_s))
        if "bits" in answer:
            return SampledLevels(answer["bits"], answer["nominal_hz"])
        return EdgeTimes(_unpack_times(answer["times_s"]), answer["watched_s"])


class TracedInputPin(_Traced[InputPin]):
    _KIND = "input"

    def read(self) -> bool:
        return bool(self._ask("read", lambda: {"level": bool(self._device.read())})["level"])


class TracedOutputPin(_Traced[OutputPin]):
    _KIND = "output"

    def write(self, level: bool) -> None:
        self._tell("write", lambda: self._device.write(level), level=bool(level))


class TracedGuardedOutputs(_Traced[GuardedOutputs]):
    _KIND = "guarded"

    def _properties(self) -> Fields:
        return {"rest": _levels(self._device.rest)}

    @property
    def rest(self) -> tuple[bool, ...]:
        return _levels(self._opened["rest"])

    def write(self, levels: tuple[bool, ...], lease_s: float) -> None:
        self._tell(
            "write",
            lambda: self._device.write(levels, lease_s),
            levels=_levels(levels),
            lease_s=float(lease_s),
        )

    def renew(self, levels: tuple[bool, ...], lease_s: float) -> None:
        self._tell(
            "renew",
            lambda: cast(RenewableOutputs, self._device).renew(levels, lease_s),
            levels=_levels(levels),
            lease_s=float(lease_s),
        )

    def read(self) -> tuple[bool, ...]:
        answer = self._ask("read", lambda: {"levels": _levels(self._device.read())})
        return _levels(answer["levels"])

    def close(self) -> None:
        self._tell("close", lambda: self._device.close())


class TracedUart(_Traced[Uart]):
    _KIND = "uart"

    def read(self) -> bytes:
        return self._transfer("read", lambda: self._device.read())

    def write(self, data: bytes) -> None:
        self._tell("write", lambda: self._device.write(data), data=bytes(data))


def _levels(levels: tuple[bool, ...]) -> tuple[bool, ...]:
    return tuple(map(bool, levels))


def _pack_times(times_s: Any) -> bytes:
    return bytes(times_s.astype("<f8").tobytes())


def _unpack_times(data: bytes) -> Any:
    import numpy as np

    return np.frombuffer(data, "<f8").astype(np.float64)
