"""Collects calibration points: from a person with a multimeter, or from a table."""

import math
from itertools import islice
from pathlib import Path

import numpy as np

from packhal.bms.calibration import Point
from packhal.hal import ConfigError, DataError
from packhal.tools.boards.calibration import Channel
from packhal.tools.calibration.channels import SimulatedInput, check_board
from packhal.tools.calibration.prompts import ask_amount, tell
from packhal.tools.rig import Rig
from packhal.tools.tables import Column, TableOptions, open_table

MAX_POINTS = 100_000

_SIMULATED = Column("simulated", "flag", required=False)


def read_points(
    path: Path, channel: Channel, simulated: bool, options: TableOptions | None = None
) -> list[Point]:
    points = []
    with open_table(path, (*_columns(channel), _SIMULATED), options) as table:
        for reference, measured, from_simulation in islice(table, MAX_POINTS + 1):
            if from_simulation and not simulated:
                raise table.error("is from a simulation, and the rig is real")
            points.append(Point(reference, measured))
    if len(points) > MAX_POINTS:
        raise ConfigError(f"{path} has more than the limit of {MAX_POINTS} points")
    return points


def _columns(channel: Channel) -> tuple[Column, Column]:
    if channel.nominal_ohm is not None:
        return (
            Column("current_a", "A", aliases=("I", "reference")),
            Column("shunt_v", "V", aliases=("voltage", "shunt voltage", "V", "U")),
        )
    suffix = channel.unit.lower()
    vague = ("measured", "reading", "board")
    known = ("true", "actual", "applied", "multimeter", "meter", "dmm")
    return (
        Column(f"reference_{suffix}", channel.unit, aliases=known),
        Column(f"uncorrected_{suffix}", channel.unit, fallbacks=(vague,)),
    )


class Guide:
    """Takes a person through the points. On a simulation it sets each input itself, offers the
    meter's reading as the answer, and can do without `asking`."""

    def __init__(self, rig: Rig, channel: Channel, *, asking: bool) -> None:
        self._rig = rig
        self._channel = channel
        self._asking = asking
        self._tell = tell if asking else lambda _: None
        self._fake = SimulatedInput(rig.simulation, channel) if rig.simulation else None

    def collect(self, count: int | None) -> list[Point]:
        """`count` points evenly spread, or else the channel's own."""
        channel = self._channel
        targets = channel.targets
        if count is not None:
            targets = tuple(np.linspace(targets[0], targets[1], count).tolist())
        if self._asking:
            self._introduce()
        points, verb = [], "the input is now" if self._fake else "set about"
        for number, target in enumerate(targets, start=1):
            is_check = count is None and number > 2
            point = f"Point {number} of {len(targets)}{', as a check' * is_check}"
            self._tell(f"{point}: {verb} {channel.show(target, 3)}")
            points.append(self._take(target, is_check))
        if self._fake is None:
            tell("That was the last point: switch the supply off.")
        return [point for point in points if point is not None]

    def _introduce(self) -> None:
        channel = self._channel
        if channel.nominal_ohm is None:
            check_board(self._rig, channel)
        if self._fake is not None:
            tell("SIMULATED: the input sets itself. Press Enter to take the meter's reading.")
        tell(channel.advice)
        tell(
            "If your supply cannot reach a value, go as near as it can, with the points at least "
            f"{channel.show(channel.plausible.span, 2)} apart. Ctrl-C stops and changes nothing."
        )

    def _take(self, target: float, optional: bool) -> Point | None:
        channel = self._channel
        shown = self._fake.set(target) if self._fake else None
        while True:
            reference = self._ask("The meter reads", channel.shown_unit[0], shown, optional)
            if math.isnan(reference):
                return None
            try:
                return Point(reference, self._measure(reference))
            except DataError as error:
                if not self._asking:
                    raise
                tell(f"  {error}. Try this point again.")

    def _measure(self, reference: float) -> float:
        channel, board = self._channel, self._rig.parts[self._channel.board]
        if channel.nominal_ohm is None:
            measured = seen = board.read_uncorrected(channel, None)
            words = f"The board reads {channel.show(seen)}"
        else:
            shown_v = self._fake.shunt_v() if self._fake else None
            shunt_v = self._ask("The voltage across the shunt", "mV", shown_v)
            measured = shunt_v / board.shunt_warming()
            seen = measured / channel.nominal_ohm
            words = f"On the stated shunt that is {channel.show(seen)}"
        limits = channel.plausible
        if abs(seen - reference) > limits.gain_error * abs(seen) + limits.offset:
            raise DataError(
                f"{words}, far from {channel.show(reference)}: check the number, "
                "its sign and its unit, the leads, and the rig file"
            )
        self._tell(f"  {words}.")
        return measured

    def _ask(self, question: str, unit: str, shown: float | None, optional: bool = False) -> float:
        if shown is not None and not self._asking:
            return shown
        return ask_amount(question, unit, shown, optional=optional)
