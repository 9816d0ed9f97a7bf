"""Skips the quiet parts of a long run.

A cycle costs the same whether or not anything happens, and a day has 432 000. In a skip, the pack
goes on as physics has it, with the FETs and the balancing as they were, while the host and the chip
do nothing. To the host, it is a stall.
"""

from campaign.world import World
from packhal.bms.snapshot import Snapshot

_SHORTEST_S = 2.0
_AFTER_CHANGE_S, _BETWEEN_S = 2.5, 1.1
# The chip needs this long to measure everything afresh.
_REFRESH_S = 0.7
_MOST_SOC, _MOST_SOC_AT_ENDS = 0.005, 0.001
_MOST_FET_C = 75.0
_DIODE_SHARE = 0.1


class Skipper:
    def __init__(self, world: World) -> None:
        self.skipped_s = 0.0
        self._world = world
        self._state: object = None
        self._next_s = 0.0
        self._gates = (False, False)
        self._moved_s = 0.0

    def after_cycle(self, snapshot: Snapshot, waiting: bool) -> None:
        """`waiting` is whether the judge expects the battery manager to act."""
        world = self._world
        now_s, chip = world.clock.now(), world.chip
        if (gates := (chip.charge_fet, chip.discharge_fet)) != self._gates:
            self._gates, self._moved_s = gates, now_s
        state = (gates, chip.balancing, world.actions)
        if state != self._state or snapshot.events or waiting:
            self._state, self._next_s = state, now_s + _AFTER_CHANGE_S
        elif now_s >= self._next_s:
            seconds = min(self._harmless_s(), world.next_action_s - now_s - 2 * _REFRESH_S)
            # Skips grow slowly after a FET has moved, so that a retry is not much delayed.
            seconds = min(seconds, (now_s - self._moved_s) / 2)
            if seconds >= _SHORTEST_S:
                world.clock.skip(seconds)
                world.clock.sleep(_REFRESH_S)
                self.skipped_s += seconds
            self._next_s = world.clock.now() + _BETWEEN_S

    def _harmless_s(self) -> float:
        """How long the cells and FETs change too little to get far past any limit."""
        pack = self._world.pack
        amps, socs = pack.current_a, pack.socs
        if not amps:
            return self._world.longest_skip_s
        on_diode = not (pack.charge_fet and pack.discharge_fet)
        if pack.fet_temperature_c > _MOST_FET_C or (
            on_diode and abs(amps) > _DIODE_SHARE * self._world.fets_a
        ):
            return 0.0
        at_end = max(socs) > 0.97 if amps > 0 else min(socs) < 0.05
        share = _MOST_SOC_AT_ENDS if at_end else _MOST_SOC
        return min(self._world.longest_skip_s, share * min(pack.capacities_ah) * 3600 / abs(amps))
