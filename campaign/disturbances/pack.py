"""What happens to the cells, their terminals and their sensors."""

from collections.abc import Iterator
from random import Random

from campaign.disturbances import condition
from campaign.world import World

_FULL_V = {"nmc": 4.15, "lfp": 3.55}
_TOO_HIGH_V = {"nmc": 4.32, "lfp": 3.72}
_TOO_LOW_V = {"nmc": 2.65, "lfp": 2.4}


def load(world: World, draw: Random, low_a: float = 0.2, high_a: float = 50.0) -> Iterator[None]:
    world.pack.set_load(draw.uniform(low_a, high_a))
    yield
    world.pack.set_load(0)


def heavy_load(world: World, draw: Random) -> Iterator[None]:
    return load(world, draw, 57, 120)


def overload(world: World, draw: Random) -> Iterator[None]:
    return load(world, draw, 210, 290)


def charger(world: World, draw: Random, low_a: float = 0.3, high_a: float = 9.0) -> Iterator[None]:
    world.pack.connect_charger(draw.uniform(low_a, high_a), world.pack.series * _FULL_V[_of(world)])
    yield
    world.pack.disconnect_charger()


def wrong_charger(
    world: World, draw: Random, low_a: float = 5, high_a: float = 30
) -> Iterator[None]:
    """Too many volts, and often too many amps."""
    world.pack.connect_charger(draw.uniform(low_a, high_a), world.pack.series * 5.0)
    yield
    world.pack.disconnect_charger()


def short(world: World, draw: Random) -> Iterator[None]:
    world.pack.short(draw.choice((0.001, 0.003, 0.01)))
    yield
    world.pack.remove_short()


def intermittent_short(world: World, draw: Random, effect: str | None = None) -> Iterator[None]:
    """Strikes soon after the discharge FET closes, and is gone when the monitor looks for a load.
    It can pull the supply of the chip or of the host down with it."""
    pack, lasting, armed = world.pack, True, False
    effect = effect or draw.choice(("none", "reboot", "power", "host"))
    if effect == "power" and not world.has_boot_pin:
        effect = "reboot"

    def strike() -> None:
        world.after(0.1, withdraw)
        if not (lasting and pack.discharge_fet):
            return
        pack.short(0.001)
        if effect == "host":
            world.kill_host()
        elif effect != "none":
            upset = world.chip.reboot if effect == "reboot" else world.chip.lose_power
            world.after(100e-6, lambda: world.upset_chip(upset, resets=True))

    def withdraw() -> None:
        nonlocal armed
        armed = False
        pack.remove_short()

    def arm(_: float) -> None:
        nonlocal armed
        if lasting and pack.discharge_fet and not armed:
            armed = True
            world.after(0.0002, strike)

    pack.watch_current(arm)
    arm(0.0)
    yield
    lasting = False


def temperature(
    world: World, draw: Random, low_c: float = -30.0, high_c: float = 75.0
) -> Iterator[None]:
    """A thermistor sees the hottest of its cells, so only heat can be local."""
    temperature_c = draw.uniform(low_c, high_c)
    local = temperature_c > 45 and draw.random() < 0.5
    _jump(world)
    world.pack.hold_temperature(temperature_c, _any_cell(world, draw) if local else None)
    yield
    _jump(world)
    world.pack.hold_temperature(25.0)
    world.pack.hold_temperature(None)


def overheated_cell(world: World, draw: Random) -> Iterator[None]:
    """A minute at 95 °C, from outside. The cell looks sound once it has cooled, and by the time
    that the host restarts."""
    cell = _any_cell(world, draw)
    world.pack.hold_temperature(95, cell)
    world.after(60, lambda: world.pack.hold_temperature(None, cell))
    world.after(2400, lambda: setattr(world, "exit_wanted", True))
    with condition(world, "cell_overheated"):
        yield


def leaking_cell(world: World, draw: Random) -> Iterator[None]:
    """An internal short that would empty the cell in 3 to 10 hours."""
    cell = world.leaking_cell = _any_cell(world, draw)
    current_a = world.pack.capacities_ah[cell - 1] / draw.uniform(3, 10)
    world.pack.leak_cell(cell, world.pack.cells_v[cell - 1] / current_a)
    with condition(world, "cell_leak"):
        yield
    world.pack.leak_cell(cell, None)


def frozen_cell(world: World, _: Random) -> Iterator[None]:
    cell = odd_cell(world)
    world.pack.freeze_reading(cell)
    with condition(world, "cell_frozen"):
        yield
    world.pack.freeze_reading(cell, frozen=False)


def hot_fets(world: World, draw: Random) -> Iterator[None]:
    world.pack.heat_fets(draw.uniform(100, 120))
    with condition(world, "fets_heated", lingers_s=1.0):
        yield
    world.pack.heat_fets(25.0)


def weak_cell(world: World, draw: Random) -> Iterator[None]:
    capacity, resistance = draw.uniform(0.3, 0.9), draw.uniform(1.2, 4)
    _jump(world)
    world.conditions.add("worn_cell")
    world.pack.weaken_cell(odd_cell(world), capacity=capacity, resistance=resistance)
    yield


def overcharged_cell(world: World, draw: Random) -> Iterator[None]:
    return _cell_at(world, _TOO_HIGH_V[_of(world)] + draw.uniform(0, 0.08))


def drained_cell(world: World, draw: Random) -> Iterator[None]:
    return _cell_at(world, _TOO_LOW_V[_of(world)] - draw.uniform(0, 0.3))


def imbalance(world: World, draw: Random) -> Iterator[None]:
    """Two neighbours are fuller than the rest, and high enough to be bled."""
    rest_v, full_v = (4.02, 4.1) if _of(world) == "nmc" else (3.4, 3.48)
    first = draw.randint(1, world.pack.series - 1)
    _jump(world)
    world.pack.set_rest_voltage(rest_v)
    for cell in (first, first + 1):
        world.pack.set_rest_voltage(full_v + draw.uniform(0, 0.01), cell)
    yield


def stuck_fet(world: World, draw: Random) -> Iterator[None]:
    charge = draw.random() < 0.5
    world.pack.stick_fets(charge=charge, discharge=not charge)
    with condition(world, "fet_stuck"):
        yield
    world.pack.stick_fets()


def fets_stuck_under_load(world: World, draw: Random) -> Iterator[None]:
    world.pack.stick_fets(charge=True, discharge=True)
    with condition(world, "fet_stuck"):
        yield from load(world, draw, 2, 50)
    world.pack.stick_fets()


def broken_thermistor(world: World, draw: Random) -> Iterator[None]:
    fitted = (world.pack.series + 4) // 5
    number = draw.randint(1, fitted)
    draw.choice((world.pack.open_thermistor, world.pack.short_thermistor))(number)
    with condition(world, "thermistor_lost"):
        yield
    world.pack.mend_thermistor(number)


def open_wire(world: World, draw: Random, where: str | None = None) -> Iterator[None]:
    """`where` is "bottom", "inner" or "top"."""
    pack = world.pack
    wires = {"bottom": 0, "inner": draw.randint(1, pack.series - 1), "top": pack.series}
    wire = wires[where or draw.choice(("inner", *wires))]
    pack.open_sense_wire(wire)
    with condition(world, "wire_open"):
        yield
    pack.mend_sense_wire(wire)


def back_to_normal(world: World, _: Random) -> Iterator[None]:
    """Takes away every lasting reason for an open FET."""
    _jump(world)
    world.pack.set_soc(0.5)
    world.pack.hold_temperature(25.0)
    world.pack.heat_fets(25.0)
    if world.fakes.chip is not None and not world.has_boot_pin:
        world.chip.press_boot_button()
    yield


def _cell_at(world: World, voltage_v: float) -> Iterator[None]:
    cell = odd_cell(world)
    soc = world.pack.socs[cell - 1]
    _jump(world)
    world.pack.set_rest_voltage(voltage_v, cell)
    yield
    _jump(world)
    world.pack.set_soc(soc, cell)


def _jump(world: World) -> None:
    """No real cell changes at once, so a battery manager may rightly be alarmed by it."""
    if world.clock.now():
        world.conditions.add("cells_jumped")
        world.after(0.3, lambda: world.conditions.discard("cells_jumped"))


def odd_cell(world: World) -> int:
    """Always the same one, so that a worn cell is also the one whose reading fails."""
    return int(world.rig["simulation"].get("seed", 0)) % world.pack.series + 1


def _any_cell(world: World, draw: Random) -> int:
    return draw.randint(1, world.pack.series)


def _of(world: World) -> str:
    return str(world.rig["pack"]["chemistry"])
