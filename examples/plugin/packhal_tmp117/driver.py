"""The driver. The chip converts once a second from power-up, so it needs no set-up."""

from packhal.hal import DataError, I2CDevice

_TEMPERATURE, _DEVICE_ID = 0x00, 0x0F
_NO_RESULT_YET = -0x8000


class TMP117:
    def __init__(self, i2c: I2CDevice) -> None:
        self._i2c = i2c

    def read_temperature_c(self) -> float:
        code = self._read(_TEMPERATURE)
        # The chip has no checksum, and a stuck bus would pass for 0 °C.
        if self._read(_DEVICE_ID) & 0xFFF != 0x117:
            raise DataError("TMP117: the wrong device ID; check the address and the wires")
        if code == _NO_RESULT_YET:
            raise DataError("TMP117: it has not finished its first conversion")
        return code / 128

    def _read(self, register: int) -> int:
        return int.from_bytes(self._i2c.write_read(bytes([register]), 2), "big", signed=True)
