"""The kernel's i2c-dev, as far as smbus2 uses it. smbus2 itself runs unmodified on top."""

import ctypes
import errno
import os
from dataclasses import dataclass
from typing import Any

from packhal.fakes.bq769x0.port import crc8
from packhal.fakes.pi import nodes
from packhal.hal import ConfigError

# From linux/i2c-dev.h and linux/i2c.h.
_SLAVE, _FUNCS, _SLAVE_FORCE, _RDWR, _PEC, _SMBUS = 0x703, 0x705, 0x706, 0x707, 0x708, 0x720
_QUICK, _BYTE, _BYTE_DATA, _WORD_DATA, _PROC_CALL, _BLOCK_DATA = range(6)
_BLOCK_PROC_CALL, _I2C_BLOCK_DATA = 7, 8
_I2C_AND_EMULATED_SMBUS = 0x0EFF0009
_READ_FLAG = 1
_MOST_MESSAGES = 42
_LONGEST_MESSAGE = 8192


@dataclass
class _File:
    path: str
    address: int = 0
    pec: bool = False


_files: dict[int, _File] = {}


def open_node(path: str, flags: int) -> int:
    if path not in nodes.I2C:
        raise nodes.absent(path)
    # A real descriptor, so that it can still be closed once the test is over.
    fd = os.open(os.devnull, os.O_RDONLY)
    _files[fd] = _File(path)
    return fd


def ioctl(fd: int | None, request: int, argument: Any) -> int:
    if fd is None:
        raise TypeError("argument must be an int, or have a fileno() method.")
    if fd not in _files:
        raise ConfigError("this SMBus was opened on a real bus before fake_pi: open it in the test")
    file = _files[fd]
    if request == _FUNCS:
        argument.value = _I2C_AND_EMULATED_SMBUS
    elif request in (_SLAVE, _SLAVE_FORCE):
        if not 0 <= argument <= 0x7F:
            raise nodes.failure(errno.EINVAL)
        file.address = argument
    elif request == _PEC:
        file.pec = bool(argument)
    elif request == _RDWR:
        _transfer_messages(file, argument.msgs[: argument.nmsgs])
    elif request == _SMBUS:
        _transfer_smbus(file, argument)
    else:
        raise nodes.failure(errno.ENOTTY)
    return 0


def _transfer(file: _File, address: int, sent: bytes | None, length: int) -> bytes:
    chips = nodes.I2C.get(file.path, {})
    device = chips.get(address)
    if device is None:
        taken = ", ".join(f"{at:#04x}" for at in chips) or "none"
        raise nodes.no_answer(f"fake_pi has no chip at {address:#04x}; {file.path} has {taken}")
    with nodes.kernel_errors():
        if sent is None:
            return device.read(length)
        if length:
            return device.write_read(sent, length)
        device.write(sent)
        return b""


def _transfer_messages(file: _File, messages: list[Any]) -> None:
    """A write and the read after it are joined by a repeated start. Other messages stand alone."""
    too_long = any(message.len > _LONGEST_MESSAGE for message in messages)
    if too_long or not 1 <= len(messages) <= _MOST_MESSAGES:
        raise nodes.failure(errno.EINVAL)
    replies = []
    while messages:
        message, sent = messages.pop(0), None
        if not message.flags & _READ_FLAG:
            sent = bytes(message)
            if messages and messages[0].flags & _READ_FLAG and messages[0].addr == message.addr:
                message = messages.pop(0)
        length = message.len if message.flags & _READ_FLAG else 0
        replies.append((message, _transfer(file, message.addr, sent, length)))
    # The kernel hands back nothing of a transfer that failed half-way.
    for message, reply in replies:
        ctypes.memmove(message.buf, reply, len(reply))


def _smbus_shape(call: Any) -> tuple[bytes | None, int]:
    """What is written, and how many bytes are then read."""
    size, reading, command = call.size, call.read_write == 1, bytes([call.command])
    block = bytes(call.data.contents.block)
    word = call.data.contents.word.to_bytes(2, "little")
    counted = block[: block[0] + 1]
    if size == _BLOCK_PROC_CALL or (size == _BLOCK_DATA and reading):
        # The chip would give the length, which the Pi's controller cannot take.
        raise nodes.failure(errno.EOPNOTSUPP)
    shapes: dict[int, tuple[bytes | None, int]] = {
        _QUICK: (None if reading else b"", 0),
        _BYTE: (None, 1) if reading else (command, 0),
        _BYTE_DATA: (command, 1) if reading else (command + block[:1], 0),
        _WORD_DATA: (command, 2) if reading else (command + word, 0),
        _PROC_CALL: (command + word, 2),
        _BLOCK_DATA: (command + counted, 0),
        _I2C_BLOCK_DATA: (command, block[0]) if reading else (command + counted[1:], 0),
    }
    return shapes[size]


def _transfer_smbus(file: _File, call: Any) -> None:
    sent, length = _smbus_shape(call)
    address = file.address
    if file.pec and call.size not in (_QUICK, _I2C_BLOCK_DATA):
        wire = b"" if sent is None else bytes([address << 1]) + sent
        if length:
            reply = _transfer(file, address, sent, length + 1)
            if crc8(wire + bytes([address << 1 | 1]) + reply):
                raise nodes.failure(errno.EBADMSG)
        else:
            reply = _transfer(file, address, wire[1:] + bytes([crc8(wire)]), 0)
    else:
        reply = _transfer(file, address, sent, length)
    data = call.data.contents
    if call.size == _I2C_BLOCK_DATA:
        data.block[1 : length + 1] = reply
    elif length == 2:
        data.word = int.from_bytes(reply[:2], "little")
    elif length:
        data.byte = reply[0]
