"""GPIO chips, found by label, and requests for their lines."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from packhal.hal.errors import ConfigError, UnavailableError
from packhal.hal.extras import needs_extra, pip_install
from packhal.hal.linux import errnos

if TYPE_CHECKING:
    import gpiod

HEADER_DRIVERS = {
    "pinctrl-bcm2835": "pinctrl_bcm2835",  # Pi 3
    "pinctrl-bcm2711": "pinctrl_bcm2835",  # Pi 4
    "pinctrl-rp1": "pinctrl_rp1",  # Pi 5
}
"""The labels of the chips behind the header, and their kernel modules."""

EVENT_QUEUE = 1024
"""The most edge events the kernel keeps; beyond that it drops the oldest."""

_HEADER_PINS = 28


@dataclass(frozen=True, slots=True)
class Chip:
    path: Path
    label: str
    lines: int


def check_pins(pins: Sequence[int], label: str | None) -> None:
    for pin in pins:
        if type(pin) is not int or pin < 0 or (label is None and pin >= _HEADER_PINS):
            raise ConfigError(
                f"{pin!r} is no GPIO pin: give its BCM number, 0 to 27, not its place on the header"
            )
        if pins.count(pin) > 1:
            raise ConfigError(f"GPIO{pin} is given twice")


def name_pins(pins: Sequence[int]) -> str:
    return " and ".join(f"GPIO{pin}" for pin in pins)


def require_gpiod() -> None:
    with needs_extra("pi"):
        import gpiod
    if not hasattr(gpiod, "request_lines"):
        raise UnavailableError(
            f"the installed gpiod is version 1, a different library: run {pip_install('gpiod>=2')}"
        )


def nodes(root: Path, pattern: str) -> list[Path]:
    """The device nodes that match, in the order of their numbers."""
    found = (root / "dev").glob(pattern)
    return sorted(found, key=lambda path: [int(n) for n in re.findall("[0-9]+", path.name)])


def read_chip(path: Path) -> Chip:
    import gpiod

    try:
        with gpiod.Chip(str(path)) as chip:
            info = chip.get_info()
    except OSError as error:
        raise errnos.explain(error, errnos.GPIO, str(path), "open") from error
    return Chip(path, info.label, info.num_lines)


def find_chip(label: str | None, root: Path = Path("/")) -> Chip:
    """The chip with `label`, or the header's. Its number changes from one kernel to the next."""
    require_gpiod()
    wanted = list(HEADER_DRIVERS) if label is None else [label]
    seen = []
    refusal = None
    for path in nodes(root, "gpiochip*"):
        try:
            chip = read_chip(path)
        except UnavailableError as error:
            refusal = refusal or error
            continue
        if chip.label in wanted:
            return chip
        seen.append(chip.label)
    raise refusal or UnavailableError(
        f"no GPIO chip is labelled {' or '.join(wanted)} (found: {', '.join(seen) or 'none'}); "
        "on a board other than a Pi 3, 4 or 5, give the label as `chip`"
    )


def holders(chip: Chip, pins: Sequence[int]) -> dict[int, str]:
    """Who holds each of the `pins` that are in use."""
    import gpiod

    if max(pins) >= chip.lines:
        raise ConfigError(f"{chip.label} has lines 0 to {chip.lines - 1}, and no {max(pins)}")
    with gpiod.Chip(str(chip.path)) as opened:
        infos = [opened.get_line_info(pin) for pin in pins]
    return {info.offset: info.consumer or "the kernel" for info in infos if info.used}


def as_input(*, falling_edges: bool = False) -> gpiod.LineSettings:
    """With no pull: a Pi's own pull-up would raise ALERT, and its pull-down load an LMT01."""
    from gpiod import LineSettings
    from gpiod.line import Bias, Direction, Edge

    # No debounce period either: the kernel rounds it up to ticks, and would swallow a whole train.
    edges = Edge.FALLING if falling_edges else Edge.NONE
    return LineSettings(direction=Direction.INPUT, bias=Bias.DISABLED, edge_detection=edges)


def as_output(level: bool, *, pulled: bool = False) -> gpiod.LineSettings:
    """If `pulled`, the pin's own resistor leans to `level` once it is an input again."""
    from gpiod import LineSettings
    from gpiod.line import Bias, Direction, Value

    bias = (Bias.PULL_UP if level else Bias.PULL_DOWN) if pulled else Bias.AS_IS
    return LineSettings(direction=Direction.OUTPUT, bias=bias, output_value=Value(int(level)))


def request(chip: Chip, settings: dict[int, gpiod.LineSettings]) -> gpiod.LineRequest:
    import gpiod

    if held := holders(chip, list(settings)):
        users = ", ".join(f"GPIO{pin} is held by {holder}" for pin, holder in held.items())
        raise UnavailableError(f"{users}: stop that program or overlay, or choose another pin")
    return gpiod.request_lines(
        str(chip.path),
        dict(settings.items()),
        consumer=f"packhal (process {os.getpid()})",
        event_buffer_size=EVENT_QUEUE,
    )


def read_levels(lines: gpiod.LineRequest) -> tuple[bool, ...]:
    return tuple(bool(value.value) for value in lines.get_values())
