"""A supervisor on fake contactors, with ideal sensors around them."""

from packhal.bms.battery import BatteryLimits
from packhal.bms.contactors import ContactorSettings
from packhal.bms.gauge import CountingGauge
from packhal.bms.pack import Pack
from packhal.bms.probes import Probe, Role
from packhal.bms.protection import Limits
from packhal.bms.supervisor import Supervisor
from packhal.drivers.bq769x0 import BQ769x0
from packhal.drivers.contactors import Coil, Contactors
from packhal.fakes.clock import VirtualClock
from packhal.fakes.contactors import FakeContactors
from packhal.fakes.guarded import FakeGuardedOutputs
from packhal.fakes.pack import FakePack
from packhal.fakes.tida00449 import FakeTIDA00449

LIMITS = {
    "battery_max_v": 420,
    "battery_min_v": 300,
    "charge_current_a": 100,
    "discharge_current_a": 300,
}


class Switched:
    """With `soc`, the battery is a TIDA-00449's pack. `failing` maps a sensor to what it does."""

    def __init__(
        self,
        battery_v=380.0,
        *,
        soc=None,
        sensors=("voltage", "current", "bus_voltage"),
        feedback=True,
        limits=None,
        fake=None,
        **settings,
    ):
        self.clock = VirtualClock()
        self.pack = None if soc is None else FakePack(self.clock, soc=soc)
        self.board = self.pack and FakeTIDA00449(self.clock, self.pack)
        self.fake = FakeContactors(self.clock, self.pack or battery_v, **(fake or {}))
        self.sensors, self.feedback, self.failing = sensors, feedback, {}
        self.limits = BatteryLimits(**({} if self.pack else LIMITS) if limits is None else limits)
        self.settings = ContactorSettings(**settings)
        self.events, self.supervisor = [], None
        self.restart()

    def restart(self):
        """As after a power cut: only the saved state lives on."""
        state = self.supervisor and self.supervisor.save()
        if self.supervisor is not None:
            self.outputs.kill()
            self.end(SystemExit)
        fake, clock = self.fake, self.clock
        self.outputs = FakeGuardedOutputs([*fake.coils.values()], [False] * len(fake.coils), clock)
        self.supervisor = Supervisor(
            clock,
            self.board and self._pack(),
            probes=[self._probe(Role(name)) for name in self.sensors],
            battery=self.limits,
            contactors=Contactors(
                self.outputs,
                list(map(Coil, fake.coils)),
                clock,
                feedback={Coil.POSITIVE: fake.feedback} if self.feedback else None,
                interlock=fake.interlock,
            ),
            contactor_settings=self.settings,
            heartbeat=fake.heartbeat,
        )
        if state:
            self.supervisor.restore(state)
        self.supervisor.__enter__()

    def end(self, failure=None):
        """Returns the error of the exit, if any."""
        try:
            self.supervisor.__exit__(failure)
        except Exception as error:
            return error
        return None

    def run(self, duration_s):
        self.clock.sleep(0.2)
        self.seen = list(self.supervisor.cycles(duration_s))
        self.events += [event for snapshot in self.seen for event in snapshot.events]
        return self.seen[-1]

    def close(self):
        assert self.run(8 if self.pack else 5).contactors == "closed", self.seen[-1].reasons
        return self

    def moves(self, name, closed):
        return [move for move in self.fake.history if (move.name, move.closed) == (name, closed)]

    def trip(self, cause):
        return next(e for e in self.events if (e.kind, e.cause) == ("trip", cause))

    def _probe(self, role):
        truth = {
            Role.VOLTAGE: self.fake.battery_v,
            Role.CURRENT: self.fake.current_a,
            Role.BUS_VOLTAGE: self.fake.bus_v,
        }[role]
        quantity, period_s = ("a", 0.02) if role is Role.CURRENT else ("v", 0.1)
        return Probe(role.value, quantity, lambda: self.failing.get(role, truth)(), period_s, role)

    def _pack(self):
        return Pack(
            monitor=BQ769x0(self.board.i2c, "BQ7693003", 10, 0.0005, clock=self.clock),
            limits=Limits.preset("nmc"),
            capacity_ah=12.6,
            gauge=CountingGauge(chemistry="nmc", cells=10, capacity_ah=12.6),
        )
