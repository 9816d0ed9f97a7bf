"""A simulated rig as physics has it, and the state of its host."""

import heapq
import math
from collections.abc import Callable, Mapping
from typing import Any

from packhal.bms.snapshot import Snapshot
from packhal.fakes.bq769x0 import FakeBQ769x0
from packhal.fakes.contactors import FakeContactors
from packhal.fakes.faults import FaultInjector
from packhal.fakes.pack import FakePack
from packhal.tools.rig.loading import LoadedRig
from packhal.tools.rig.schema import RigFile
from packhal.tools.rig.simulation import Simulation

BOARD_FETS_A = 50.0
I2C = "tida00449.i2c"
FLIPS = ("flip-sent", "flip-received")
# On these buses nothing could notice a flipped bit.
NO_CHECKSUM = ("tipd201.spi", "tida01513.spi")
COILS = "contactors.coils"
SWITCHES = "tida01513.switches.pins"


def fets_a(rig: Mapping[str, Any]) -> float:
    """What the FETs are made for: TI's 50 A, or more on a board with a smaller shunt."""
    return max(BOARD_FETS_A, 0.025 / float(rig.get("tida00449", {}).get("shunt_ohm", 0.0005)))


class World:
    """`rig` is a rig file as data, and `traits` are settings for the fake bq769x0."""

    def __init__(self, rig: Mapping[str, Any], traits: Mapping[str, Any]) -> None:
        self.rig = rig
        self.settings = RigFile.model_validate(rig)
        self.loaded = LoadedRig(self.settings, None, "campaign")
        self.traits = {"gain_uv": 377, "offset_mv": 47, **traits}
        self.fakes = Simulation(self.settings, None, None, **self.traits)
        self.clock = self.fakes.clock
        self.buses: dict[str, FaultInjector] = {
            key: bus.faults for key, bus in self.fakes.buses.items()
        }
        self.conditions: set[str] = set()
        """What is wrong now, as far as the fakes do not show it: names of hazards."""
        self.chip_upset_s = -math.inf
        """When the chip last lost a setting."""
        self.chip_resets = 0
        self.corrupted_trip: tuple[int, int] | None = None
        """A register and a value that make one of the chip's current trips too loose."""
        self.leaking_cell: int | None = None
        self.welded_contact: str | None = None
        """One that was welded on purpose."""
        self.fets_a = fets_a(rig)
        if self.monitor is not None:
            self.pack.size_fets(self.fets_a)
        self.looking = False
        """Whether a command runs that must change nothing."""
        self.listeners: list[Callable[[Snapshot], None]] = []
        """Each is given the outcome of every cycle."""
        self.longest_skip_s = 60.0
        self.actions = 0
        """How many of the actions given to `after` have run."""
        self._actions_s: list[float] = []
        self.host_up = False
        """Whether `run` is running."""
        self.host_dead = False
        """Set to end the present process at once."""
        self.exit_wanted = False
        self.stopping = False
        """Whether `run` is making an orderly stop."""
        self.clear_wanted = False
        self.stalled = False
        self.down_s = 0.0
        """How long the host stays down before `run` starts again."""
        self.command: str | None = None
        """A command to run meanwhile."""
        self.on_kill: Callable[[], None] = lambda: None

    @property
    def pack(self) -> FakePack:
        assert isinstance(self.fakes.pack, FakePack)
        return self.fakes.pack

    @property
    def chip(self) -> FakeBQ769x0:
        assert self.fakes.chip is not None
        return self.fakes.chip

    @property
    def contactors(self) -> FakeContactors:
        assert self.fakes.contactors is not None
        return self.fakes.contactors

    @property
    def monitor(self) -> FakeBQ769x0 | None:
        """The chip, whether the host or TI's firmware drives it."""
        return self.fakes.firmware.chip if self.fakes.firmware else self.fakes.chip

    @property
    def has_boot_pin(self) -> bool:
        return "boot" in self.rig.get("tida00449", {})

    @property
    def next_action_s(self) -> float:
        return self._actions_s[0] if self._actions_s else math.inf

    def after(self, delay_s: float, action: Callable[[], None]) -> None:
        def act() -> None:
            heapq.heappop(self._actions_s)
            self.actions += 1
            action()

        heapq.heappush(self._actions_s, self.clock.now() + delay_s)
        self.clock.call_at(self.clock.now() + delay_s, act)

    def kill_host(self) -> None:
        self.host_dead, self.host_up = True, False
        self.on_kill()

    def upset_chip(self, upset: Callable[[], None], *, resets: bool) -> None:
        self.chip_upset_s = self.clock.now()
        self.chip_resets += resets
        upset()
