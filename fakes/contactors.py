"""Contactors between a battery and a bus, with a precharge resistor and the bus's capacitor."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from packhal.fakes.clock import Timer, VirtualClock
from packhal.fakes.pack import FakePack
from packhal.fakes.pin import FakePin
from packhal.fakes.quantity import Quantity, require_not_negative, require_positive, value_at
from packhal.hal import ConfigError

__all__ = ["ContactMove", "FakeContactors"]

_NAMES = ("negative", "precharge", "positive")
_PRECHARGE_STEP_S = 0.005
_HISTORY_LENGTH = 10_000


class ContactMove(NamedTuple):
    """A contact has closed or opened."""

    time_s: float
    name: str
    closed: bool

    current_a: float
    """The size of the inrush that it made, or of the current that it broke."""


class FakeContactors:
    """`battery` is a voltage behind `battery_ohm`, or a `FakePack` whose terminals this takes over.

    `fitted` names the contactors; without "negative", that side is a cable. Contacts weld if they
    make more than `make_a` or break more than `break_a`. The precharge resistor burns out once it
    holds `resistor_j`, and sheds `resistor_w` at that heat. With `watchdog_s`, the coils have power
    only for that long after each edge on `heartbeat`. `ConfigError` for a value out of range.
    """

    def __init__(
        self,
        clock: VirtualClock,
        battery: Quantity | FakePack = 400.0,
        *,
        fitted: Sequence[str] = _NAMES,
        active_low: bool = False,
        operate_s: float = 0.025,
        release_s: float = 0.012,
        battery_ohm: float = 0.1,
        capacitance_f: float = 1e-3,
        bleed_ohm: float = 20e3,
        precharge_ohm: float = 100.0,
        resistor_j: float = 2000.0,
        resistor_w: float = 50.0,
        make_a: float = 650.0,
        break_a: float = 2000.0,
        watchdog_s: float | None = None,
    ) -> None:
        if "positive" not in fitted or not set(fitted) <= set(_NAMES):
            raise ConfigError(f"fitted must name positive, and only {', '.join(_NAMES)}")
        require_not_negative(operate_s=operate_s, release_s=release_s)
        require_positive(battery_ohm=battery_ohm, capacitance_f=capacitance_f, bleed_ohm=bleed_ohm)
        require_positive(precharge_ohm=precharge_ohm, resistor_j=resistor_j, resistor_w=resistor_w)
        require_positive(make_a=make_a, break_a=break_a)
        if watchdog_s is not None:
            require_positive(watchdog_s=watchdog_s)
        self.coils = {name: FakePin(clock, active_low) for name in _NAMES if name in fitted}
        """The host's outputs, in the order negative, precharge, positive."""
        self.feedback = FakePin(clock)
        """The positive contactor's auxiliary contact: high while its main contact is closed."""
        self.interlock = FakePin(clock, True)
        """High while the loop is whole. Write False to break it; only the host acts on that."""
        self.heartbeat = FakePin(clock)
        """The input of the outside watchdog."""
        self.history: deque[ContactMove] = deque(maxlen=_HISTORY_LENGTH)
        """The latest 10 000 moves."""
        self.welded: set[str] = set()
        """The contacts that can no longer open."""
        self._clock = clock
        self._battery = battery
        self._active_low = active_low
        self._delays_s = (release_s, operate_s)
        self._weld_a = (break_a, make_a)
        self._battery_ohm = battery_ohm
        self._farads = capacitance_f
        self._bleed_ohm = bleed_ohm
        self._precharge_ohm = precharge_ohm
        self._resistor_j = resistor_j
        self._cooling_s = resistor_j / resistor_w
        self._closed = {name: name == "negative" and name not in fitted for name in _NAMES}
        self._energised = dict.fromkeys(self.coils, False)
        self._moves = {name: Timer(None) for name in self.coils}
        self._dead: set[str] = set()
        self._powered = watchdog_s is None
        self._watchdog, self._pack_timer = Timer(None), Timer(None)
        self._watchers: list[Callable[[], None]] = []
        self._load_a = self._short_siemens = self._bus_v = self._heat_j = 0.0
        self._burnt = self._on_pack = False
        self._time_s = clock.now()
        for pin in self.coils.values():
            pin.watch(lambda _: self._follow_coils())
        if watchdog_s is not None:
            self.heartbeat.watch(lambda _: self._feed_watchdog(watchdog_s))

    @property
    def closed(self) -> tuple[str, ...]:
        """The fitted contacts that are closed."""
        return tuple(name for name in self.coils if self._closed[name])

    @property
    def connected(self) -> bool:
        """Whether the battery is on the bus, other than through the resistor."""
        return self._closed["negative"] and self._closed["positive"]

    @property
    def resistor_heat(self) -> float:
        """The heat in the precharge resistor, as a share of what burns it."""
        self._catch_up()
        return self._heat_j / self._resistor_j

    @property
    def resistor_burnt(self) -> bool:
        """Whether the precharge resistor has become an open circuit."""
        self._catch_up()
        return self._burnt

    def battery_v(self, time_s: float = 0.0) -> float:
        """The voltage on the battery's side, now. These three serve as another fake's input."""
        if isinstance(self._battery, FakePack):
            return self._battery.pack_v
        return self._source_v() + self.current_a() * self._battery_ohm

    def bus_v(self, time_s: float = 0.0) -> float:
        """The voltage on the load's side, now."""
        self._catch_up()
        return self._bus_v

    def current_a(self, time_s: float = 0.0) -> float:
        """The battery's current now; positive charges."""
        self._catch_up()
        if self._on_pack and isinstance(self._battery, FakePack):
            return self._battery.current_a
        return (self._bus_v - self._source_v()) * self._path_siemens() or 0.0

    def set_battery(self, voltage_v: Quantity) -> None:
        """Change the voltage of a battery that is not a `FakePack`."""
        if isinstance(self._battery, FakePack):
            raise ConfigError("this battery is a FakePack: change its cells instead")
        self._catch_up()
        self._battery = voltage_v

    def set_load(self, current_a: float) -> None:
        """Draw this from the bus, precharged or not. A negative one charges, once connected."""
        require_not_negative(current_a=abs(current_a))
        self._catch_up()
        self._load_a = current_a
        self._load_pack()

    def short_bus(self, ohm: float | None) -> None:
        """Put a resistance across the bus. None takes it away."""
        if ohm is not None:
            require_positive(ohm=ohm)
        self._catch_up()
        self._short_siemens = 0.0 if ohm is None else 1 / ohm
        self._load_pack()

    def weld(self, name: str, welded: bool = True) -> None:
        """Close a contact for good, or replace it."""
        self._check_fitted(name)
        if welded:
            self.welded.add(name)
        else:
            self.welded.discard(name)
        self._move(name, welded or self._energised[name])

    def break_coil(self, name: str, broken: bool = True) -> None:
        """Make a coil stop answering, so that its contact falls open, or mend it."""
        self._check_fitted(name)
        self._dead = self._dead | {name} if broken else self._dead - {name}
        self._follow_coils()

    def watch(self, watcher: Callable[[], None]) -> None:
        """Call `watcher` after every move of a contact."""
        self._watchers.append(watcher)

    def _check_fitted(self, name: str) -> None:
        if name not in self.coils:
            raise ConfigError(f"there is no contactor {name!r}, only {', '.join(self.coils)}")

    def _feed_watchdog(self, timeout_s: float) -> None:
        self._watchdog.cancel()
        self._watchdog = self._clock.call_at(self._clock.now() + timeout_s, self._cut_coils)
        self._powered = True
        self._follow_coils()

    def _cut_coils(self) -> None:
        self._powered = False
        self._follow_coils()

    def _follow_coils(self) -> None:
        """A pulse or a gap that is shorter than the contact's travel does not move it."""
        for name, pin in self.coils.items():
            on = pin.read() != self._active_low and self._powered and name not in self._dead
            if on != self._energised[name]:
                self._energised[name] = on
                self._moves[name].cancel()
                at_s = self._clock.now() + self._delays_s[on]
                self._moves[name] = self._clock.call_at(at_s, partial(self._move, name, on))

    def _move(self, name: str, close: bool) -> None:
        if close == self._closed[name] or (name in self.welded and not close):
            return
        before_a, before_siemens = self.current_a(), self._path_siemens()
        self._closed[name] = close
        siemens = self._path_siemens()
        amps = abs(self._source_v() - self._bus_v) * siemens if close else abs(before_a)
        amps *= siemens != before_siemens
        if amps > self._weld_a[close]:
            self.welded.add(name)
            self._closed[name] = True
        if self._closed[name] == close:
            self.history.append(ContactMove(self._clock.now(), name, close, amps))
        self.feedback.write(self._closed["positive"])
        self._load_pack()
        for watcher in self._watchers:
            watcher()

    def _source_v(self) -> float:
        battery = self._battery
        if isinstance(battery, FakePack):
            return battery.pack_v
        return value_at(battery, self._clock.now())

    def _path_siemens(self) -> float:
        if isinstance(self._battery, FakePack) and not self._battery.discharge_fet:
            return 1 / self._battery_ohm if self._battery.current_a and self.connected else 0.0
        if self.connected:
            return 1 / self._battery_ohm
        return 1 / (self._battery_ohm + self._precharge_ohm) if self._precharging else 0.0

    @property
    def _precharging(self) -> bool:
        closed = self._closed
        return closed["negative"] and closed["precharge"] and not (self.connected or self._burnt)

    def _catch_up(self) -> None:
        left_s, self._time_s = self._clock.now() - self._time_s, self._clock.now()
        while left_s > 0:
            seconds = min(left_s, _PRECHARGE_STEP_S) if self._precharging else left_s
            self._step(seconds)
            left_s -= seconds

    def _step(self, seconds: float) -> None:
        self._heat_j *= math.exp(-seconds / self._cooling_s)
        if self._on_pack and isinstance(self._battery, FakePack):
            self._bus_v = self._battery.capacitor_v
            return
        source_v, path_siemens = self._source_v(), self._path_siemens()
        load_a = self._load_a if self.connected else max(self._load_a, 0.0)
        siemens = path_siemens + self._short_siemens + 1 / self._bleed_ohm
        settled_v, tau_s = (source_v * path_siemens - load_a) / siemens, self._farads / siemens
        before_v = self._bus_v
        self._bus_v = max(settled_v + (before_v - settled_v) * math.exp(-seconds / tau_s), 0.0)
        if self._precharging:
            amps = (source_v - (before_v + self._bus_v) / 2) * path_siemens
            self._heat_j += amps * amps * self._precharge_ohm * seconds
            self._burnt = self._heat_j > self._resistor_j

    def _load_pack(self) -> None:
        """Once connected, the bus is the pack's own load. Before, the pack feeds the resistor."""
        pack = self._battery
        if not isinstance(pack, FakePack):
            return
        self._catch_up()
        self._pack_timer.cancel()
        if self.connected != self._on_pack:
            self._on_pack = self.connected
            if self._on_pack:
                pack.connect_capacitor(self._farads, voltage_v=self._bus_v)
            else:
                pack.disconnect_capacitor()
        load_a = self._load_a if self._on_pack else max(-self.current_a(), 0.0)
        pack.set_load(max(load_a, 0.0))
        if load_a < 0:
            pack.connect_charger(-load_a, 2 * pack.pack_v)
        else:
            pack.disconnect_charger()
        if self._on_pack and self._short_siemens:
            pack.short(1 / self._short_siemens)
        else:
            pack.remove_short()
        if self._precharging:
            next_s = self._clock.now() + _PRECHARGE_STEP_S
            self._pack_timer = self._clock.call_at(next_s, self._load_pack)
