"""The kernel behind the shim: its open files, and the edges that come as time passes."""

import errno
import os
import select
from collections import defaultdict
from contextlib import contextmanager

from support.linux import staging
from support.linux.pi import refusal
from support.linux.shim_buses import I2CFile, SPIFile
from support.linux.shim_gpio import ChipFile, LinesFile


class ShimKernel:
    """An open file is a pipe, so it ends as a real one does: with its last descriptor."""

    def __init__(self, pi, root, *, model=5, bufsiz=65536, persist=False, chips=None):
        staging.stage(root, model=model, bufsiz=bufsiz, persist=persist, chips=chips)
        self.pi = pi
        self.root = root
        self.model = model
        self.bufsiz = bufsiz
        self.persist = persist
        self.i2c_functions = 1  # I2C_FUNC_I2C
        self.open_failures = {}
        """By node, the errno with which opening it fails."""
        self.directed, self.outputs = set(), set()
        """The pins that were given a direction since boot, and those that are outputs now."""
        self.spi_modes = defaultdict(int)
        self.spi_messages = []
        """How many transfers each SPI system call had."""
        self.spi_shortfall = 0
        self.merged_edges = self.missed_edges = ()
        """Edges, counted from 1 in each request, that get no event, or not even an interrupt."""
        self._files = {}
        self._pipes = {}
        self._gone = set()
        self._unplugged = {}

    def drive_at_boot(self, pin, level):
        """As a `gpio=` line of config.txt does, with `op,dl,pd` or `op,dh,pu`."""
        self.outputs.add(pin)
        self.pi.pulls[pin] = level
        self.pi.on_drive(pin, level)

    def unplug(self):
        """Every node vanishes. Files that were open stay dead even after `replug`."""
        with self.pi.lock:
            self._gone.update(self._files.values())
            for node in list((self.root / "dev").iterdir()):
                self._unplugged[node] = node.read_text()
                node.unlink()

    def replug(self):
        for node, text in self._unplugged.items():
            node.write_text(text)

    def open_nodes(self):
        with self.pi.lock:
            self.reap()
            return sorted(file.node for file in self._files.values())

    def requests(self):
        return [
            file
            for file in self._files.values()
            if isinstance(file, LinesFile) and file not in self._gone
        ]

    def open(self, node):
        path = self.root / node.lstrip("/")
        if node in self.open_failures or not path.exists():
            raise refusal(self.open_failures.get(node, errno.ENOENT))
        if "gpiochip" in node:
            return self._descriptor(ChipFile(self, node, path.read_text()))
        return self._descriptor((I2CFile if "i2c" in node else SPIFile)(self, node))

    def ioctl(self, inode, number, data):
        """Returns the result, the caller's memory as it is to be, and a new descriptor or None."""
        file = self._files.get(inode)
        if file is None:
            raise refusal(errno.ENOTTY)
        if file in self._gone:
            raise refusal(errno.ESHUTDOWN if isinstance(file, SPIFile) else errno.ENODEV)
        result, data = file.ioctl(number, data)
        if isinstance(result, LinesFile):
            return 0, data, self._descriptor(result)
        return result, data, None

    def reap(self):
        poller = select.poll()
        for pipe in self._pipes:
            poller.register(pipe, 0)
        for pipe, _ in poller.poll(0):
            self._release(pipe)

    def close(self):
        for pipe in list(self._pipes):
            self._release(pipe)

    def next_fall_s(self, inodes, until_s):
        """The first edge for one of the files `inodes`; `until_s` if none comes before."""
        for lines in self.requests():
            if self._pipes[lines.pipe] in inodes:
                for pin in lines.watched:
                    until_s = min([until_s, *self.pi.falls(pin, until_s, limit=2)])
        return float(until_s)

    @contextmanager
    def passing(self, at_most_s):
        """Posts the edges of whatever time passes in the block."""
        clock = self.pi.clock
        coming = [
            (lines, pin, self.pi.falls(pin, clock.now() + at_most_s + 1e-6))
            for lines in self.requests()
            for pin in lines.watched
        ]
        try:
            yield
        finally:
            for lines, pin, times_s in coming:
                lines.post(pin, times_s[times_s <= clock.now()].tolist())

    def advance(self, seconds):
        if seconds > 0:
            with self.passing(seconds):
                self.pi.clock.sleep(seconds)

    def _descriptor(self, file):
        theirs, file.pipe = os.pipe()
        if isinstance(file, LinesFile):
            file.make_room()
        self._pipes[file.pipe] = os.fstat(theirs).st_ino
        self._files[self._pipes[file.pipe]] = file
        return theirs

    def _release(self, pipe):
        file = self._files.pop(self._pipes.pop(pipe))
        os.close(pipe)
        if isinstance(file, LinesFile):
            file.close()
