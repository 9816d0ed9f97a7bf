"""The ioctls of the GPIO character device, version 2 (linux/gpio.h)."""

import errno
import os
import struct
from contextlib import suppress

from support.linux.pi import refusal

LINES = 54
_CHIP_INFO, _LINE_INFO, _GET_LINE, _SET_CONFIG, _GET_VALUES, _SET_VALUES = 1, 5, 7, 13, 14, 15
_USED, _INPUT, _OUTPUT, _FALLING = 1, 1 << 2, 1 << 3, 1 << 5
_PULLS = {1 << 8: True, 1 << 9: False, 1 << 10: None}
_FLAGS, _OUTPUT_VALUES, _DEBOUNCE = 1, 2, 3
_REQUEST = struct.Struct("=256s32s272sII24x")
_ATTRIBUTE = struct.Struct("=I4xQQ")
_VALUES = struct.Struct("=QQ")
_EVENT = struct.Struct("=QIIII24x")


class ChipFile:
    def __init__(self, kernel, node, label):
        self.node = node
        self._kernel = kernel
        self._label = label

    def ioctl(self, number, data):
        if number & 0xFF == _CHIP_INFO:
            name = self.node.removeprefix("/dev/")
            return 0, struct.pack("=32s32sI", name.encode(), self._label.encode(), LINES)
        if number & 0xFF == _LINE_INFO:
            (pin,) = struct.unpack_from("=I", data, 64)
            holder = self._holder(pin)
            flags = (_OUTPUT if pin in self._kernel.outputs else _INPUT) | (_USED if holder else 0)
            return 0, struct.pack("=32s32sIIQ176x", b"GPIO%d" % pin, holder, pin, 0, flags)
        if number & 0xFF != _GET_LINE:
            raise refusal(errno.EINVAL)
        offsets, consumer, config, count, queue = _REQUEST.unpack(data)
        pins = struct.unpack_from(f"={count}I", offsets)
        if any(map(self._holder, pins)):
            raise refusal(errno.EBUSY)
        lines = LinesFile(self._kernel, self.node, pins, consumer, min(queue or 16 * count, 1024))
        lines.configure(config)
        return lines, b""

    def _holder(self, pin):
        held = (lines for lines in self._kernel.requests() if lines.node == self.node)
        return next((lines.consumer for lines in held if pin in lines.pins), b"")


class LinesFile:
    """Its descriptor is a pipe, into which the edge events go."""

    def __init__(self, kernel, node, pins, consumer, queue):
        self.node = node
        self.pins = pins
        self.consumer = consumer
        self.watched = []
        self.pipe = None
        self._kernel = kernel
        self._queue = queue
        self._outputs = set()
        self._edges = self._seqno = self._line_seqno = 0

    def ioctl(self, number, data):
        pi = self._kernel.pi
        if number & 0xFF == _SET_CONFIG:
            self.configure(data)
            return 0, data
        bits, mask = _VALUES.unpack(data)
        chosen = sorted((pin, index) for index, pin in enumerate(self.pins) if mask >> index & 1)
        if not chosen or number & 0xFF not in (_GET_VALUES, _SET_VALUES):
            raise refusal(errno.EINVAL)
        if number & 0xFF == _GET_VALUES:
            return 0, _VALUES.pack(sum(self._get(pin) << index for pin, index in chosen), mask)
        if any(pin not in self._outputs for pin, _ in chosen):
            raise refusal(errno.EPERM)
        for pin, index in chosen:  # A Pi sets them one at a time, the lowest first.
            pi.on_drive(pin, bool(bits >> index & 1))
        return 0, data

    def _get(self, pin):
        """A Pi 5 switches a pin's input buffer on only when the pin is given a direction."""
        kernel = self._kernel
        return (kernel.model != 5 or pin in kernel.directed) and kernel.pi.on_get(pin)

    def configure(self, config):
        pi = self._kernel.pi
        default_flags, count = struct.unpack_from("=QI", config)
        attributes = list(_ATTRIBUTE.iter_unpack(config[32:]))[:count]
        self.watched = []
        for index, pin in enumerate(self.pins):
            own = {kind: value for kind, value, mask in attributes if mask >> index & 1}
            flags = own.get(_FLAGS, default_flags)
            for flag, pull in _PULLS.items():
                if flags & flag:
                    pi.pulls[pin] = pull
            if flags & _INPUT and pin in self._kernel.outputs:
                pi.on_let_go(pin)
            if flags & (_INPUT | _OUTPUT):
                self._kernel.directed.add(pin)
                self._kernel.outputs.discard(pin)
            if flags & _OUTPUT:
                self._kernel.outputs.add(pin)
                self._outputs.add(pin)
                pi.on_drive(pin, bool(own.get(_OUTPUT_VALUES, 0) >> index & 1))
            if flags & _FALLING and _DEBOUNCE not in own:
                self.watched.append(pin)

    def make_room(self):
        import fcntl

        fcntl.fcntl(self.pipe, fcntl.F_SETPIPE_SZ, 2 * self._queue * _EVENT.size)

    def close(self):
        for pin in self.pins:
            self._kernel.pi.on_free(pin, pin in self._outputs, self._kernel.persist)
            if not self._kernel.persist:
                self._kernel.outputs.discard(pin)

    def post(self, pin, times_s):
        kernel, events = self._kernel, []
        for time_s in times_s:
            self._edges += 1
            if self._edges in kernel.missed_edges:
                continue
            self._seqno += 1
            if self._edges in kernel.merged_edges:
                continue
            self._line_seqno += 1
            seqno = self._seqno if len(self.pins) > 1 else self._line_seqno
            time_ns = kernel.pi.origin_ns + round(time_s * 1e9)
            events.append(_EVENT.pack(time_ns, 2, pin, seqno, self._line_seqno))
        if events:
            self._enqueue(b"".join(events[-self._queue :]))

    def _enqueue(self, events):
        """A full queue loses its oldest events."""
        import fcntl
        import termios

        (queued,) = struct.unpack("i", fcntl.ioctl(self.pipe, termios.FIONREAD, bytes(4)))
        excess = queued + len(events) - self._queue * _EVENT.size
        with suppress(BrokenPipeError, BlockingIOError):
            if excess > 0:
                with open(f"/proc/self/fd/{self.pipe}", "rb", 0, opener=_open_at_once) as reader:
                    reader.read(excess)
            os.write(self.pipe, events)


def _open_at_once(path, flags):
    return os.open(path, flags | os.O_NONBLOCK)
