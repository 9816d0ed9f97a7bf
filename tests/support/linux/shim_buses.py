"""The ioctls of i2c-dev and spidev, with the limits of a 64-bit Raspberry Pi kernel."""

import errno
import struct

from support.linux.pi import refusal

_I2C_FUNCS = 0x0705
_I2C_HEAD = struct.Struct("=HHH2x")
_TRANSFER = struct.Struct("=QQIIHBB4x")
_DMA_ALIGNMENT = 128
_CPHA = 0x01


class I2CFile:
    def __init__(self, kernel, node):
        self.node = node
        self._kernel = kernel

    def ioctl(self, number, data):
        if number == _I2C_FUNCS:
            return 0, self._kernel.i2c_functions.to_bytes(len(data), "little")
        kernel, messages, reply = self._kernel, list(_i2c_messages(data)), b""
        if any(len(body) > 8192 for _, _, body in messages):
            raise refusal(errno.EINVAL)
        if kernel.model == 5 and not all(body for _, _, body in messages):
            raise refusal(errno.EOPNOTSUPP)
        if kernel.model != 5 and any(reading for _, reading, _ in messages[:-1]):
            raise refusal(errno.EOPNOTSUPP)
        if kernel.model != 5 and not all(body for _, _, body in messages[:-1]):
            raise refusal(errno.EIO)
        for count, (address, reading, body) in enumerate(messages, 1):
            try:
                with kernel.passing(kernel.pi.i2c_time_s(len(body))):
                    body = kernel.pi.on_i2c(address, reading, body, count == len(messages))
            except OSError as error:
                # i2c-bcm2835 reports the bytes that were not read in place of the NACK.
                if error.errno == errno.EREMOTEIO and kernel.model != 5 and messages[-1][1]:
                    raise refusal(errno.EIO) from None
                raise
            reply += bytes(_I2C_HEAD.size) + body
        return len(messages), reply


def _i2c_messages(data):
    while data:
        address, flags, length = _I2C_HEAD.unpack_from(data)
        yield address, flags & 1, data[_I2C_HEAD.size : _I2C_HEAD.size + length]
        data = data[_I2C_HEAD.size + length :]


class SPIFile:
    def __init__(self, kernel, node):
        self.node = node
        self._kernel = kernel
        self._hz = 125_000_000

    def ioctl(self, number, data):
        command, reading = number & 0xFF, number >> 31
        if command == 0:
            return self._message(number >> 16 & 0x3FFF, data)
        modes = self._kernel.spi_modes
        value = int.from_bytes(data, "little")
        if reading:
            value = {1: modes[self.node], 3: 8, 4: self._hz, 5: modes[self.node]}[command]
        elif command in (1, 5):
            if value & _CPHA and self._kernel.model != 5 and self.node.startswith("/dev/spidev1."):
                raise refusal(errno.EINVAL)
            modes[self.node] = value
        elif command == 4:
            self._hz = value
        elif (command, value) != (3, 8):
            raise refusal(errno.EINVAL)
        return 0, value.to_bytes(len(data), "little")

    def _message(self, table_size, data):
        kernel, pi = self._kernel, self._kernel.pi
        transfers = [fields[2:] for fields in _TRANSFER.iter_unpack(data[:table_size])]
        if sum(-(-length // _DMA_ALIGNMENT) for length, *_ in transfers) > (
            kernel.bufsiz // _DMA_ALIGNMENT
        ):
            raise refusal(errno.EMSGSIZE)
        kernel.spi_messages.append(len(transfers))
        reply, selects = bytearray(table_size), 1
        for length, hz, _, _, cs_change in transfers:
            sent, hz = data[len(reply) : len(reply) + length], hz or self._hz
            with kernel.passing(pi.spi_time_s(self.node, hz, length)):
                reply += pi.on_spi(self.node, kernel.spi_modes[self.node], hz, selects, sent)
            selects = cs_change
        if transfers and selects:
            pi.violations.append(f"{self.node}: chip select was left low")
        return len(reply) - table_size - kernel.spi_shortfall, bytes(reply)
