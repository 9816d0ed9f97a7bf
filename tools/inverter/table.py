"""The rig file's `[inverter]` table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from packhal.tools.boards.connection import SIMULATED
from packhal.tools.boards.settings import PackTable
from packhal.tools.toml import Table

Profile = Literal["pylontech", "sma"]

SMA_RANGE_V = (41.0, 63.0)
_NOMINAL_V = {"lfp": 3.2, "nmc": 3.6}
_Text = Annotated[str, Field(min_length=1, max_length=256)]


class InverterTable(Table):
    protocol: Profile
    """The frames to send. SMA takes 41 to 63 V, so it needs at least 13 LFP or 12 NMC cells."""

    interface: _Text = "socketcan"
    """Any of python-can's interfaces, such as "slcan", or "simulated" in a simulated rig."""

    channel: _Text | None = None
    """The adapter, such as "can0", "/dev/ttyACM0" or "COM4". A real interface needs it."""

    bitrate: Annotated[int, Field(ge=10_000, le=1_000_000)] = 500_000
    """The bus's rate in bits a second. SocketCAN takes its own from `ip link`."""

    allow_simulated: bool = False
    """Whether a simulated pack may command a real interface."""

    @property
    def simulated(self) -> bool:
        return self.interface == SIMULATED

    @property
    def where(self) -> str:
        return f"{self.interface} {self.channel or 'inverter'}"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.channel is None and not self.simulated:
            raise ValueError('channel: missing: give one such as "can0" or "/dev/ttyACM0"')
        return self

    def check_rig(self, pack: PackTable | None, simulated: bool) -> None:
        """For the rig file's validator. `pack` is None without a cell monitor."""
        if pack is None:
            raise ValueError("[inverter] needs a cell monitor, such as [tida00449]")
        if self.simulated and not simulated:
            raise ValueError(
                "inverter.interface is simulated but the boards are not: name a CAN interface"
            )
        nominal_v, (least_v, most_v) = pack.cells * _NOMINAL_V[pack.family], SMA_RANGE_V
        if self.protocol == "sma" and nominal_v < least_v:
            raise ValueError(
                f"inverter.protocol: SMA takes limits from {least_v:g} to {most_v:g} V, and "
                f"{pack.cells} {pack.chemistry} cells give only {nominal_v:.3g} V"
            )


def inverter_template(protocol: str, host: str) -> str:
    interface, channel = ("slcan", "/dev/ttyACM0") if host == "ftdi" else ("socketcan", "can0")
    interface = SIMULATED if host == SIMULATED else interface
    return f"""
[inverter]  # docs/inverter.md
protocol = "{protocol}"  # pylontech or sma
interface = "{interface}"  # any of python-can's, such as socketcan or slcan
channel = "{channel}"
allow_simulated = false  # whether a simulated pack may command a real inverter
"""
