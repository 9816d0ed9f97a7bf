"""What happens to a simulated rig: the demos' script, and the faults that a person can cause."""

import itertools
from collections.abc import Callable, Iterator

from packhal.fakes.faults import BusFault
from packhal.fakes.pack import FakePack
from packhal.tools.boards.world import play
from packhal.tools.rig.simulation import Simulation

_HOT_CELL_C = 66.0
# A ride, as multiples of the capacity, a step every 20 s.
_RIDE_C = (0.6, 1.5, 0.3, 2.0, 0.9, 0.0, 1.2, 0.4)


def play_script(simulation: Simulation) -> None:
    """Start the script that the rig asks for, if any."""
    if simulation.settings.simulation.script != "demo":
        return
    if isinstance(simulation.pack, FakePack):
        play(simulation, _pack_script(simulation, simulation.pack))
    simulation.driving = simulation.pack is None
    for name, board in simulation.parts.items():
        if simulation.driving:
            board.follow_world(simulation.fakes[name], simulation)
        board.play_demo(simulation.fakes[name], simulation)


class SimulatedFaults:
    """Faults to switch on and off in a running simulation, from any thread."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._switches: dict[str, Callable[[bool], None]] = {"bus fault": self._break_buses}
        if isinstance(pack := simulation.pack, FakePack):
            self._switches["short"] = lambda on: pack.short() if on else pack.remove_short()
            self._switches["hot cell"] = lambda on: pack.hold_temperature(
                _HOT_CELL_C if on else None, cell=2
            )
        for name, board in simulation.parts.items():
            self._switches |= board.simulated_faults(simulation.fakes[name])
        self.active = dict.fromkeys(self._switches, False)
        """The faults that this rig can have, and whether each is on."""
        self._unplugged = self._ended = False

    def toggle(self, name: str) -> None:
        on = self.active[name] = not self.active[name]
        clock = self._simulation.clock
        clock.call_at(clock.now(), lambda: self._switches[name](on))

    def end(self) -> None:
        """Plug the buses in for good, so that the safe state is reached. For the rig's thread."""
        self._ended = True
        if self._unplugged:
            self._break_buses(False)

    def _break_buses(self, on: bool) -> None:
        self._unplugged = on and not self._ended
        for bus in self._simulation.buses.values():
            if self._unplugged:
                bus.faults.inject(BusFault.UNPLUGGED, count=None)
            else:
                bus.faults.clear()


def _pack_script(simulation: Simulation, pack: FakePack) -> Iterator[float]:
    """A discharge, a short, the recovery and a balanced charge in half a minute; then daily use."""
    capacity_ah = min(12.6, *pack.capacities_ah)
    soc = simulation.settings.simulation.soc
    for cell in (3, len(pack.socs) - 2):
        pack.set_soc(min(1.0, soc + 0.07), cell)
    yield 4
    pack.set_load(2.4 * capacity_ah)
    yield 6
    pack.set_load(0)
    pack.short()
    yield 2
    pack.remove_short()
    yield 6
    while True:
        pack.connect_charger(0.6 * capacity_ah, simulation.full_v)
        yield 60
        while pack.current_a > 0.05 * capacity_ah:
            yield 60
        pack.disconnect_charger()
        yield 2400
        for rate in itertools.cycle(_RIDE_C):
            if min(pack.socs) < 0.2:
                break
            pack.set_load(rate * capacity_ah)
            yield 20
        pack.set_load(0)
        yield 1200
