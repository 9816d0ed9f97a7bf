"""Finding a rig's channel, checking that its board answers, and setting a simulated one."""

from contextlib import suppress

from packhal.hal import ConfigError, OutOfRangeError
from packhal.tools.boards.calibration import Channel
from packhal.tools.rig import Rig
from packhal.tools.rig.calibration import channels_of
from packhal.tools.rig.schema import RigFile
from packhal.tools.rig.simulation import Simulation
from packhal.tools.toml import nearest


def find_channel(settings: RigFile, name: str) -> Channel:
    channels = channels_of(settings)
    if not channels:
        raise ConfigError("this rig has no channel to calibrate")
    if name.lower() not in channels:
        of_board = [key for key, channel in channels.items() if channel.board == name.lower()]
        advice = f"choose from {', '.join(of_board)}" if of_board else nearest(name, [*channels])
        raise ConfigError(f"this rig has no channel {name!r:.60}; {advice}")
    return channels[name.lower()]


def check_board(rig: Rig, channel: Channel) -> None:
    """A board that does not answer should say so before anyone turns a supply up."""
    with suppress(OutOfRangeError):
        rig.parts[channel.board].read_uncorrected(channel, 1)


class SimulatedInput:
    """A perfect source and perfect meters on a fake board."""

    def __init__(self, simulation: Simulation, channel: Channel) -> None:
        self._board = simulation.parts[channel.board]
        self._fake = simulation.fakes[channel.board]
        self._channel = channel
        self._value = 0.0

    def set(self, value: float) -> float:
        """Returns what a meter then reads."""
        self._value = value
        self._board.set_input(self._fake, self._channel, value)
        return value

    def shunt_v(self) -> float:
        """Only some fakes have a shunt that is off its nominal value."""
        return self._value * getattr(self._fake, "true_shunt_ohm", self._channel.nominal_ohm or 0.0)
