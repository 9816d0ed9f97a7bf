"""The process that drives guarded lines, and returns them to rest when their owner cannot.

It alone moves a line away from rest, so no pause of the owner can leave one there without a lease.
"""

import errno
import math
import struct
import time
from collections.abc import Sequence

from packhal.hal.linux.child import Parent

LEASE_OVER = errno.ESTALE
"""The answer to a renewal that finds no lease running."""

# gpiod cannot adopt a request made by another process.
_SET_VALUES = 0xC010B40F  # GPIO_V2_LINE_SET_VALUES_IOCTL
_VALUES = struct.Struct("=QQ")  # bits, mask


def main(parent: Parent) -> None:
    request, (fd,) = parent.receive()
    rest = request["rest"]
    lease_end_s = math.inf  # No lease is running.
    try:
        parent.answer()
        while True:
            asked = parent.wait(lease_end_s - time.monotonic())
            if time.monotonic() >= lease_end_s:
                drive(fd, rest, rest)
                lease_end_s = math.inf
            if not asked:
                continue
            request, _ = parent.receive()
            wanted_end_s = math.inf if request["levels"] == rest else request["deadline_s"]
            if request["renewal"] and lease_end_s == math.inf:
                code = LEASE_OVER
            else:
                code = _obey(fd, request["levels"], rest, wanted_end_s)
            lease_end_s = math.inf if code else wanted_end_s
            parent.answer(code)
    finally:
        drive(fd, rest, rest)


def _obey(fd: int, levels: Sequence[bool], rest: Sequence[bool], deadline_s: float) -> int:
    """Returns an errno, or 0. After a failure the lines are at rest."""
    try:
        if time.monotonic() >= deadline_s:
            raise OSError(errno.ETIMEDOUT, "the lease is over")
        drive(fd, levels, rest)
    except OSError as error:
        drive(fd, rest, rest)
        return error.errno or errno.EIO
    return 0


def drive(fd: int, levels: Sequence[bool], rest: Sequence[bool]) -> None:
    """A call for each line, since within one a Pi sets them in the order of their numbers.

    Those going to rest come first, from the last on: an enable before its select line.
    """
    from fcntl import ioctl

    lines = range(len(rest))
    resting = [line for line in reversed(lines) if levels[line] == rest[line]]
    for line in resting + [line for line in lines if line not in resting]:
        ioctl(fd, _SET_VALUES, _VALUES.pack(levels[line] << line, 1 << line))
