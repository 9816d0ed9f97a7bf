"""The chip as the bus sees it. It shares nothing with the driver, so that it can catch it out."""

from collections.abc import Callable

from packhal.hal import Clock


class FakeTMP117:
    """An `I2CTarget`. `temperature_c` is a function of the clock's time."""

    def __init__(self, clock: Clock, address: int, temperature_c: Callable[[float], float]) -> None:
        self.temperature_c = temperature_c
        self._clock = clock
        self._address = address
        self._pointer = 0
        self._unsent = b""

    def start(self, address_byte: int) -> bool:
        code = round(self.temperature_c(self._clock.now()) / 0.0078125)
        registers = {0x00: code & 0xFFFF, 0x01: 0x0220, 0x0F: 0x0117}
        self._unsent = registers.get(self._pointer, 0).to_bytes(2, "big")
        return address_byte >> 1 == self._address

    def write(self, data: bytes) -> bool:
        self._pointer = data[0]
        return True

    def read(self, length: int) -> bytes:
        sent, self._unsent = self._unsent[:length], self._unsent[length:]
        return sent.ljust(length, b"\xff")

    def stop(self) -> None:
        pass
