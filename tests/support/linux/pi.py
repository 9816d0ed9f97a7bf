"""The header of a Pi: what is wired to it, and what each bus operation does to those fakes."""

import errno
import os
import subprocess
import sys
import threading
import time
from collections import defaultdict, deque

import numpy as np

from packhal.fakes.clock import VirtualClock
from packhal.fakes.spi import FakeSPI

I2C_BUS = "/dev/i2c-1"
_I2C_BYTE_S = 9 / 100e3
_I2C_TIMEOUT_S = 1.0
_PATIENCE_S = 120.0
_MAIN = "import sys; from packhal.tools.cli import main; sys.exit(main())"


def refusal(code):
    return OSError(code, os.strerror(code))


class Pi:
    """Fakes take `clock`. A kernel calls the `on_*` methods from its thread, holding `lock`.

    An operation that fails raises `OSError`. One that blocks its caller for long leaves the clock
    alone, so that other processes are served meanwhile, and sets `busy_until_s`.
    """

    def __init__(self, *, real_time):
        self.clock = VirtualClock()
        self.lock = threading.RLock()
        self.environment = dict(os.environ)
        self.violations = []
        self.pin_log = []
        """(what, pin, level) for each "drive" and "free"."""
        self.pulls = {}
        """By pin: the level that its resistor leans to, or None if that was switched off."""
        self.resistors = {}
        """By pin: the level of a resistor on the board, which outweighs the Pi's own."""
        self.spi_rate_share = 1.0
        self.spi_releases_between_bytes = False
        self.busy_until_s = 0.0
        self.origin_ns = time.monotonic_ns() if real_time else 0
        self._real_time = real_time
        self._i2c = None
        self._spi = {}
        self._miso = {}
        self._pins = {}
        self._failures = defaultdict(deque)
        self._stalls = defaultdict(float)
        self._processes = []

    def wire_i2c(self, target):
        self._i2c = target

    def wire_spi(self, node, target):
        self._spi[node] = target

    def wire_miso(self, node, signal):
        self._miso[node] = signal

    def wire_pin(self, pin, signal):
        """A `Signal` for an input, or a `FakePin` for either direction."""
        self._pins[pin] = signal

    def fail(self, node, code, count=1):
        """The next `count` transfers on `node` fail with the errno `code`."""
        self._failures[node].extend([code] * count)

    def stall(self, node, seconds):
        """The next SPI transfer on `node` starts this late."""
        self._stalls[node] = seconds

    def start(self, *args, code=_MAIN, **options):
        """Start `packhal ARGS`, or other Python `code`, with its output piped as text."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.PIPE}
        options = {"env": self.environment, "text": True, **pipes, **options}
        self._processes.append(
            subprocess.Popen([sys.executable, "-c", code, *map(str, args)], **options)
        )
        return self._processes[-1]

    def run(self, *args, **options):
        """`start`, and wait for the end."""
        process = self.start(*args, **options)
        out, err = process.communicate(timeout=_PATIENCE_S)
        return subprocess.CompletedProcess(args, process.returncode, out, err)

    def wait_for(self, condition, timeout_s=30.0):
        """Real time only. The fakes stand still while `condition` looks at them."""
        deadline_s = time.monotonic() + timeout_s
        while True:
            with self.lock:
                if condition():
                    return
            assert time.monotonic() < deadline_s, f"still not so after {timeout_s} s"
            time.sleep(0.005)

    def end_processes(self):
        for process in self._processes:
            with process:
                process.kill()

    def lag_s(self):
        """How far the fakes are behind the kernel's clock."""
        if not self._real_time:
            return 0.0
        return (time.monotonic_ns() - self.origin_ns) / 1e9 - self.clock.now()

    def delay_ns(self):
        """For how long the caller of the last operation still has to block."""
        ahead_s = max(0.0, self.busy_until_s - self.clock.now())
        self.busy_until_s = 0.0
        return max(0, round((ahead_s - self.lag_s()) * 1e9))

    def falls(self, pin, until_s, limit=None):
        if pin not in self._pins:
            return np.empty(0)
        signal = self._pins[pin]
        return signal.changes(until_s, limit)[0 if signal.read() else 1 :: 2]

    def i2c_time_s(self, length):
        return (1 + length) * _I2C_BYTE_S

    def spi_time_s(self, node, hz, length):
        return 8 * length / hz / self.spi_rate_share + self._stalls[node] + 1e-6 * length

    def on_i2c(self, address, reading, data, last):
        """One message of a transaction. Returns what was read."""
        self._fail_if_told(I2C_BUS)
        self.clock.sleep(self.i2c_time_s(len(data)))
        target = self._i2c
        if target is None:
            raise refusal(errno.EREMOTEIO)
        if not (target.start(address << 1 | reading) and (reading or target.write(data))):
            target.stop()
            raise refusal(errno.EREMOTEIO)
        reply = target.read(len(data)) if reading else data
        if last:
            target.stop()
        return reply

    def on_spi(self, node, mode, hz, selects, data):
        """One transfer, before which chip select fell `selects` times."""
        self._fail_if_told(node)
        if selects != 1:
            self.violations.append(f"{node}: {selects} chip-select pulses for one frame")
        hz *= self.spi_rate_share
        self.clock.sleep(self._stalls.pop(node, 0.0))
        if node in self._spi:
            size = 1 if self.spi_releases_between_bytes else len(data)
            return FakeSPI(self._spi[node], self.clock, mode, hz).exchange_frames(data, size)
        self.busy_until_s = self.clock.now() + 8 * len(data) / hz + 1e-6
        if node not in self._miso:
            return bytes(len(data))
        return self._sample(self._miso[node], hz, 8 * len(data))

    def on_get(self, pin):
        return self._pins[pin].read() if pin in self._pins else bool(self.pulls.get(pin))

    def on_drive(self, pin, level):
        self.pin_log.append(("drive", pin, level))
        if pin in self._pins:
            self._pins[pin].write(level)

    def on_free(self, pin, was_output, persist):
        self.pin_log.append(("free", pin, None))
        if was_output and not persist:
            self.on_let_go(pin)

    def on_let_go(self, pin):
        if pin in self._pins:
            self._pins[pin].write(self.resistors.get(pin, self.pulls.get(pin, pin <= 8) or False))

    def _fail_if_told(self, node):
        if self._failures[node]:
            code = self._failures[node].popleft()
            if code == errno.ETIMEDOUT:
                self.busy_until_s = self.clock.now() + _I2C_TIMEOUT_S
            raise refusal(code)

    def _sample(self, signal, hz, count):
        now_s = self.clock.now()
        flips = np.ceil((signal.changes(now_s + count / hz) - now_s) * hz).astype(int)
        runs = np.diff(np.minimum(flips, count), prepend=0, append=count)
        levels = (np.arange(len(runs)) + signal.read()) % 2
        return np.packbits(np.repeat(levels.astype(np.uint8), runs)).tobytes()
