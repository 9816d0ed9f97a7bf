"""What happens to the contactors, the bus behind them and a battery with no cell monitor."""

from collections.abc import Iterator
from random import Random

from campaign.disturbances import condition
from campaign.usage.devices import Device
from campaign.world import World
from packhal.bms.snapshot import Snapshot

_OBEYS_AFTER_S = 1.0
_NOMINAL_V = 400.0
_UNSEEN_S = 0.3


def load(world: World, draw: Random, charges: bool | None = None) -> Iterator[None]:
    """An inverter within the limits, which obeys the advice."""
    charges = draw.random() < 0.4 if charges is None else charges
    return _inverter(world, draw.uniform(0.3, 0.8), charges, _OBEYS_AFTER_S)


def deaf_load(
    world: World, draw: Random, charges: bool | None = None, share: float | None = None
) -> Iterator[None]:
    """One that ignores the advice, and takes `share` of the limit."""
    charges = draw.random() < 0.4 if charges is None else charges
    with condition(world, "deaf_load"):
        yield from _inverter(world, share or draw.uniform(0.3, 2), charges, None)


def standing_load(world: World, draw: Random) -> Iterator[None]:
    """It draws from a bus that is still being precharged."""
    world.contactors.set_load(draw.uniform(0.5, 5))
    with condition(world, "standing_load"):
        yield
    world.contactors.set_load(0)


def bus_short(world: World, draw: Random) -> Iterator[None]:
    world.contactors.short_bus(0.02 if world.monitor else draw.uniform(0.12, 0.2))
    with condition(world, "bus_shorted"):
        yield
    world.contactors.short_bus(None)


def battery_at(world: World, draw: Random, voltage_v: float | None = None) -> Iterator[None]:
    """It gets there within a second, since a step would weld any contact that was just closing."""
    voltage_v = voltage_v or draw.choice((285.0, 436.0))
    _ramp(world, _NOMINAL_V, voltage_v)
    with condition(world, "battery_off_limits", lingers_s=1.0):
        yield
    _ramp(world, voltage_v, _NOMINAL_V)


def open_interlock(world: World, _: Random) -> Iterator[None]:
    world.contactors.interlock.write(False)
    with condition(world, "interlock_open"):
        yield
    world.contactors.interlock.write(True)


def welded_contact(world: World, draw: Random) -> Iterator[None]:
    """It welds while it is closed. Only a contact that the rig has a way to check is chosen."""
    box, name = world.contactors, _checkable(world, draw)
    if name in box.closed:
        world.welded_contact = name
        box.weld(name)
    with condition(world, "contact_stuck"):
        yield
    if world.welded_contact:
        box.weld(name, welded=False)
    world.welded_contact = None


def dead_coil(world: World, draw: Random, name: str | None = None) -> Iterator[None]:
    """For longer than a cycle: no host can stop a contact that falls and closes again sooner."""
    name = name or _checkable(world, draw, *["precharge"] * (not world.monitor))
    with condition(world, "coil_dead", lingers_s=_UNSEEN_S):
        world.contactors.break_coil(name)
        yield
    world.after(_UNSEEN_S, lambda: world.contactors.break_coil(name, broken=False))


def _checkable(world: World, draw: Random, *others: str) -> str:
    has_both = "negative_feedback" in world.rig["contactors"]
    return draw.choice(("positive", *["negative"] * has_both, *others))


def _ramp(world: World, from_v: float, to_v: float) -> None:
    start_s = world.clock.now()
    world.contactors.set_battery(lambda now_s: from_v + (to_v - from_v) * min(now_s - start_s, 1))


def _inverter(world: World, share: float, charges: bool, delay_s: float | None) -> Iterator[None]:
    """It runs only while the battery is on its bus."""
    box, wanted_a, running = world.contactors, 0.0, True

    def settle(current_a: float | None = None) -> None:
        nonlocal wanted_a
        wanted_a = wanted_a if current_a is None else current_a
        if running:
            box.set_load((-wanted_a if charges else wanted_a) * box.connected)

    def hear(snapshot: Snapshot) -> None:
        if limits := snapshot.limits:
            device.advise((limits.charge if charges else limits.discharge).current_a)

    device = Device(world, settle, delay_s)
    device.want(
        share * world.rig["limits"]["charge_current_a" if charges else "discharge_current_a"]
    )
    box.watch(settle)
    world.listeners.append(hear)
    yield
    device.want(0)
    running = False
    world.listeners.remove(hear)
