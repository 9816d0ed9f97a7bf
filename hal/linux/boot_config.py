"""What a Raspberry Pi's boot files ask for, which the running kernel may not have taken yet."""

import re
from collections.abc import Iterator
from pathlib import Path

_LARGEST_FILE = 1 << 20
_MOST_INCLUDES = 16
_ALIASES = {"i2c": "i2c_arm", "i2c1": "i2c_arm"}
_OFF = {"off", "false", "no", "0"}

# From "Conditional filters" in Raspberry Pi's documentation. The first name that fits counts.
_MODEL_FILTERS = {
    "Zero 2": "pi0 pi0w pi02",
    "Zero W": "pi0 pi0w",
    "Zero": "pi0",
    "Model": "pi1",
    "2": "pi2",
    "3 Model . Plus": "pi3 pi3+",
    "3": "pi3",
    "400": "pi4 pi400",
    "4": "pi4",
    "500": "pi5 pi500",
    "5": "pi5",
    "Compute Module 3 Plus": "pi3 pi3+ cm3+",
    "Compute Module 3": "pi3 cm3",
    "Compute Module 4S": "pi4 cm4s",
    "Compute Module 4": "pi4 cm4",
    "Compute Module 5": "pi5 cm5",
    "Compute Module( 1| Rev|$)": "pi1 cm1",
}


def read_text(path: Path) -> str:
    """The start of a small system file; empty if it cannot be read."""
    try:
        if not path.is_file():
            return ""
        with path.open("rb") as file:
            return file.read(_LARGEST_FILE).decode("utf-8-sig", "replace")
    except (OSError, ValueError):
        return ""


def _model_filters(model: str) -> frozenset[str]:
    for name, filters in _MODEL_FILTERS.items():
        if re.match(f"Raspberry Pi {name}", model):
            return frozenset(filters.split())
    return frozenset()


class BootConfig:
    def __init__(self, root: Path) -> None:
        self.model = read_text(root / "proc/device-tree/model").strip("\0\n ")
        self.filters = _model_filters(self.model)
        """The model sections of config.txt that this board reads, such as "pi4" and "pi400"."""
        self._cpuinfo = read_text(root / "proc/cpuinfo")
        # Since Bookworm, /boot/config.txt holds only a note that points to the real one.
        moved = (root / "boot/firmware/config.txt").exists()
        self.folder = Path(
            "/boot/firmware" if moved or not (root / "boot/config.txt").exists() else "/boot"
        )
        self._staged = root / self.folder.relative_to("/")
        self.is_plain_text = "\0" not in read_text(self._staged / "config.txt")
        self._includes_left = _MOST_INCLUDES
        self._conditions: dict[str, bool] = {}
        self._settings = list(self._read("config.txt"))

    @property
    def before_pi_5(self) -> bool:
        """Whether this is a Pi whose header has Broadcom's own SPI and I2C controllers."""
        return bool(self.filters) and "pi5" not in self.filters

    def has(self, line: str) -> bool:
        """Whether config.txt has, for this model, the effect of a `dtparam` or `dtoverlay` line."""
        key, _, value = line.partition("=")
        if key == "dtoverlay":
            stem = value.partition("-")[0]
            return any(re.split("[-,:]", found)[0] == stem for found in self._values(key))
        enabled = False
        for assignment in ",".join(self._values(key)).split(","):
            name, _, state = assignment.strip().partition("=")
            if _ALIASES.get(name, name) == value.partition("=")[0]:
                enabled = state.lower() not in _OFF
        return enabled

    def boot_level(self, pin: int) -> bool | None:
        """The level at which a `gpio=` line has the firmware drive `pin`."""
        output, level = False, None
        for value in self._values("gpio"):
            pins, _, states = value.partition("=")
            spans = re.findall("([0-9]{1,3})(?:-([0-9]{1,3}))?", pins)
            if any(int(first) <= pin <= int(last or first) for first, last in spans):
                for state in map(str.strip, states.split(",")):
                    output = {"op": True, "ip": False}.get(state, output)
                    level = {"dh": True, "dl": False}.get(state, level)
        return level if output else None

    def cmdline_bufsiz(self) -> int | None:
        """The firmware passes on only the first line of cmdline.txt."""
        first_line = read_text(self._staged / "cmdline.txt").partition("\n")[0]
        sizes = re.findall(r"(?<!\S)spidev\.bufsiz=([0-9]{1,10})(?!\S)", first_line)
        return int(sizes[-1]) if sizes else None

    def _values(self, key: str) -> list[str]:
        return [value for found, value in self._settings if found == key]

    def _read(self, name: str) -> Iterator[tuple[str, str]]:
        for line in read_text(self._staged / name).splitlines():
            line = line.partition("#")[0].strip()
            if line.startswith("["):
                self._enter(line.strip("[]").lower())
            elif not all(self._conditions.values()):
                continue
            elif line.startswith("include ") and self._includes_left:
                self._includes_left -= 1
                yield from self._read(line.removeprefix("include ").strip().lstrip("/"))
            else:
                key, _, value = line.partition("=")
                yield key.strip(), value.strip()

    def _enter(self, section: str) -> None:
        """A filter replaces the last one of its own type. Those not known here are taken to fit."""
        if section == "all":
            self._conditions.clear()
        elif section in ("none", "tryboot"):
            self._conditions[section] = False
        elif re.match("(pi|cm)[0-9]", section):
            self._conditions["model"] = section in self.filters
        elif match := re.fullmatch("board-type=(0x[0-9a-f]{1,2}|[1-9][0-9]{0,2})", section):
            self._conditions["type"] = int(match[1], 0) == self._number("Revision") >> 4 & 0xFF
        elif re.fullmatch("0x[0-9a-f]{1,8}", section):
            self._conditions["serial"] = int(section, 16) == self._number("Serial") & 0xFFFFFFFF

    def _number(self, field: str) -> int:
        match = re.search(rf"^{field}\s*: ([0-9a-f]+)$", self._cpuinfo, re.MULTILINE)
        return int(match[1], 16) if match else 0
