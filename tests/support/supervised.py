"""A supervisor on a fake TIDA-00449."""

from packhal.bms.gauge import CountingGauge
from packhal.bms.pack import Pack
from packhal.bms.protection import Limits
from packhal.bms.supervisor import Supervisor
from packhal.drivers.bq769x0 import BQ769x0
from packhal.drivers.bq769x0.trips import trip_ranges
from packhal.fakes.clock import VirtualClock
from packhal.fakes.pack import FakePack
from packhal.fakes.pin import FakePin
from packhal.fakes.tida00449 import FakeTIDA00449


class Supervised:
    def __init__(
        self,
        *,
        chemistry="nmc",
        soc=0.6,
        capacity_ah=12.6,
        shunt_ohm=0.0005,
        cells=None,
        chip=None,
        limits=None,
        probes=None,
        boot_pin=False,
        **pack_settings,
    ):
        """`cells` and `chip` are further settings of the fakes."""
        self.clock = VirtualClock()
        self.capacity_ah = capacity_ah
        cells = {"capacity_ah": capacity_ah, "shunt_ohm": shunt_ohm} | (cells or {})
        self.pack = FakePack(self.clock, chemistry=chemistry, soc=soc, **cells)
        self.boot = FakePin(self.clock) if boot_pin else None
        self.board = FakeTIDA00449(self.clock, self.pack, **(chip or {}))
        if self.boot is not None:
            self.boot.watch(lambda level: level and self.board.chip.press_boot_button())
        self.chip, self.faults = self.board.chip, self.board.i2c.faults
        self.limits = Limits.preset(
            chemistry, capacity_ah=capacity_ah, trip_ranges=trip_ranges(shunt_ohm), **(limits or {})
        )
        self.probes = probes(self) if probes else ()
        self.pack_settings = pack_settings
        self.events = []
        self.restart()

    def restart(self, state=None):
        """A new program on the same board; the old one is simply gone."""
        cells, shunt_ohm, capacity_ah = self.pack.series, self.pack.shunt_ohm, self.capacity_ah
        pack = Pack(
            monitor=BQ769x0(
                self.board.i2c, "BQ7693003", cells, shunt_ohm, clock=self.clock, boot=self.boot
            ),
            limits=self.limits,
            capacity_ah=capacity_ah,
            gauge=CountingGauge(
                chemistry=self.limits.chemistry, cells=cells, capacity_ah=capacity_ah
            ),
            **self.pack_settings,
        )
        self.supervisor = Supervisor(self.clock, pack, probes=self.probes)
        if state is not None:
            self.supervisor.restore(state)

    def run(self, duration_s):
        """The last snapshot; `seen` has them all."""
        self.seen = list(self.supervisor.cycles(duration_s))
        self.events += [event for snapshot in self.seen for event in snapshot.events]
        assert not self.board.violations
        return self.seen[-1]

    def hasten(self, duration_s, step_s=2.0):
        """As `run`, with few cycles, for what takes long and changes slowly."""
        self.seen = []
        for _ in range(round(duration_s / step_s)):
            self.clock.sleep(step_s)
            self.seen.append(self.supervisor.cycle())
        self.events += [event for snapshot in self.seen for event in snapshot.events]
        assert not self.board.violations
        return self.seen[-1]

    def watch(self, duration_s, measure):
        """Runs, and returns what `measure` gives of the fake every 50 ms meanwhile."""
        found, start_s = [], self.clock.now()
        for step in range(round(duration_s / 0.05)):
            self.clock.call_at(start_s + 0.05 * step + 0.013, lambda: found.append(measure()))
        self.run(duration_s)
        return found

    @property
    def fets(self):
        """What the chip really drives: (charge, discharge)."""
        return (self.chip.charge_fet, self.chip.discharge_fet)

    def logged(self, kind, cause=None):
        return [e for e in self.events if e.kind == kind and cause in (None, e.cause)]


def serving(**settings):
    rig = Supervised(**settings)
    rig.run(4)
    assert rig.fets == (True, True)
    return rig


def balancing(charger_a=2, **settings):
    """On a charger, with cell 3 being bled."""
    rig = serving(soc=0.85, **settings)
    rig.pack.set_soc(0.95, cell=3)
    rig.pack.connect_charger(charger_a, 42)
    rig.run(2)
    assert rig.chip.balancing == (3,)
    return rig
