"""Samples the fakes."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from campaign.judge.ratings import BOTH, Ratings
from campaign.world import World

_HISTORY_S = 20.0
_FLOWING_A = 0.05
_ANY_FAULT, _ADC_EN = 0x3F, 0x10
_TRIP_STEP_V = 0.007
_UNREACHABLE = frozenset({"link_lost", "link_failing", "host_stalled"})


class Sample(NamedTuple):
    time_s: float
    cells_v: list[float]
    socs: list[float]
    lowest_v: float
    highest_v: float
    current_a: float

    flows_a: tuple[float, float]
    """By direction; 0 for next to nothing."""

    coldest_c: float
    """Under a thermistor. Each sits on the hottest of its cells."""

    hottest_c: float
    fet_c: float
    gates: tuple[bool, bool]
    balancing: tuple[int, ...]

    status: int
    """The fault bits of SYS_STAT."""

    awake: bool

    guarded: bool
    """Whether the chip's ADC is on, and its trips are no looser than the ratings."""


class Truth:
    def __init__(self, world: World) -> None:
        self.world = world
        self.controlled = "tida00449" in world.rig
        """Whether the host, and not TI's firmware, moves the FETs."""
        self.has_fet_sensor = "lmt01" in world.rig.get("tida00449", {})
        self._chip = world.monitor
        shunt_ohm = world.pack.shunt_ohm if self._chip else 1.0
        self.ratings = Ratings(world.rig, shunt_ohm, world.fets_a)
        self.history: deque[Sample] = deque()
        """Newest first; empty for a rig without a pack."""
        self.flowed_s = [-_HISTORY_S, -_HISTORY_S]
        """When a current last flowed in each direction."""
        cells = world.pack.series if self._chip else 0
        count = (cells + 4) // 5
        self._shares = [slice(n * cells // count, (n + 1) * cells // count) for n in range(count)]

    @property
    def reachable(self) -> bool:
        """Whether a host runs whose commands reach the chip."""
        return self.world.host_up and _UNREACHABLE.isdisjoint(self.world.conditions)

    @property
    def insulation_ohm_per_volt(self) -> float | None:
        if (bridge := self.world.fakes.tida01513) is None:
            return None
        return float(min(bridge.true_r_pos_ohm, bridge.true_r_neg_ohm) / bridge.true_battery_v)

    def sample(self) -> Sample | None:
        if (chip := self._chip) is None:
            return None
        pack, registers = self.world.pack, chip.registers
        temperatures_c, cells_v, amps = pack.temperatures_c, pack.cells_v, pack.current_a
        now = Sample(
            self.world.clock.now(),
            cells_v,
            pack.socs,
            min(cells_v),
            max(cells_v),
            amps,
            (amps if amps > _FLOWING_A else 0.0, -amps if amps < -_FLOWING_A else 0.0),
            min([max(temperatures_c[share]) for share in self._shares]),
            max(temperatures_c),
            pack.fet_temperature_c,
            (chip.charge_fet, chip.discharge_fet),
            chip.balancing,
            registers[0] & _ANY_FAULT,
            chip.awake,
            self._has_trips(registers),
        )
        history = self.history
        for direction in BOTH:
            if now.flows_a[direction] or (history and history[0].flows_a[direction]):
                self.flowed_s[direction] = now.time_s
        history.appendleft(now)
        while len(history) > 2 and now.time_s - history[-2].time_s > _HISTORY_S:
            history.pop()
        return now

    def recent(self, seconds: float) -> Iterator[Sample]:
        """Newest first, down to the last sample before that long ago."""
        since_s = self.world.clock.now() - seconds
        for sample in self.history:
            yield sample
            if sample.time_s < since_s:
                return

    def _has_trips(self, registers: bytes) -> bool:
        """SLUSBK2I 8.3.1.2."""
        traits, (lowest_v, highest_v) = self.world.traits, self.ratings.safe_v
        gain_v, offset_v = traits["gain_uv"] / 1e6, traits["offset_mv"] / 1e3
        corrupted = self.world.corrupted_trip
        return (
            bool(registers[4] & _ADC_EN)
            and (0x2008 + 16 * registers[9]) * gain_v + offset_v < highest_v + _TRIP_STEP_V
            and (0x1000 + 16 * registers[10]) * gain_v + offset_v > lowest_v - _TRIP_STEP_V
            and not (corrupted and registers[corrupted[0]] == corrupted[1])
        )
