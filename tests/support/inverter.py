"""An inverter behind an slcan adapter on a pseudo-terminal, and rig files with one."""

import os
import select
import threading
import time
import tty

from packhal.fakes.inverter import decode_order


def inverter_rig(packhal, folder, protocol="pylontech", *, tables="", **keys):
    """A simulated 15-cell LFP pack as `init` writes it, with other `keys` for its inverter."""
    rig = folder / "rig.toml"
    pack = ("--chemistry", "lfp", "--cells", 15, "--capacity-ah", 100)
    assert packhal("init", rig, "--host", "simulated", *pack, "--inverter", protocol).status == 0
    lines = [line for line in rig.read_text().splitlines() if line.split(" =")[0] not in keys]
    rig.write_text(
        "\n".join([*lines, *(f"{key} = {value}" for key, value in keys.items()), tables])
    )
    return rig


class SlcanAdapter:
    """Speaks Lawicel's ASCII protocol. `path` stays the same when it is plugged in again."""

    def __init__(self, path):
        self.path = path
        self.frames, self.commands = [], []
        self.reading = True
        self._thread = None

    def plug(self):
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.path.symlink_to(os.ttyname(self._slave))
        self._unplugged = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        return self

    def unplug(self):
        if self._thread is not None:
            self._unplugged.set()
            self._thread.join()
            self._thread = None
            self.path.unlink()
            os.close(self._master)
            os.close(self._slave)

    def say(self, line):
        os.write(self._master, line + b"\r")

    @property
    def orders(self):
        return [decode_order(data) for identifier, data in list(self.frames) if identifier == 0x351]

    def _serve(self):
        pending = b""
        while not self._unplugged.is_set():
            if not self.reading:
                time.sleep(0.01)
            elif select.select([self._master], [], [], 0.01)[0]:
                *lines, pending = (pending + os.read(self._master, 4096)).split(b"\r")
                for line in lines:
                    self._take(line.decode())

    def _take(self, line):
        if not line.startswith("t"):
            self.commands.append(line)
            self.say(b"")
            return
        data = bytes.fromhex(line[5:])
        assert len(data) == int(line[4])
        self.frames.append((int(line[1:4], 16), data))
        self.say(b"z")
        if line.startswith("t351"):
            self.say(b"t3058" + b"00" * 8)
