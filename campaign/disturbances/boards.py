"""What happens to the high-voltage boards, the LMT01s and the UART."""

from collections.abc import Iterator
from random import Random

from campaign.disturbances import condition
from campaign.world import COILS, FLIPS, NO_CHECKSUM, SWITCHES, World

_OUTAGES = ("timeout", "stuck-high", "stuck-low", "unplugged", "lost-reply")
HAZARD_OF_BUS = {
    "tida00449.lmt01.pulses": "fet_sensor_lost",
    "tida00449_uart.port": "uart_lost",
    "tipd201.spi": "tipd201_lost",
    "tida03050.spi": "tida03050_lost",
    "tida03050.lmt01.pulses": "shunt_sensor_lost",
    "tida01513.spi": "bridge_lost",
    SWITCHES: "bridge_lost",
    COILS: "coils_lost",
}


def bus_outage(world: World, draw: Random, key: str | None = None) -> Iterator[None]:
    key = key or _any_bus(world, draw)
    bus = world.buses[key]
    bus.inject(draw.choice([fault for fault in _OUTAGES if fault in bus.possible]), count=None)
    with condition(world, HAZARD_OF_BUS[key]):
        yield
    bus.clear()


def bus_noise(world: World, draw: Random) -> Iterator[None]:
    """The ADS7950 has no checksum, so its bus gets only the faults that a host can notice."""
    key = _any_bus(world, draw)
    bus = world.buses[key]
    flips = () if key in NO_CHECKSUM else FLIPS
    faults = [fault for fault in (*_OUTAGES, *flips) if fault in bus.possible]
    bus.inject(draw.choice(faults), count=None, probability=0.02)
    with condition(world, *["bridge_upset"] * key.startswith("tida01513")):
        yield
    bus.clear()


def leak(world: World, draw: Random, highest_ohm: float = 300e3) -> Iterator[None]:
    assert world.fakes.tida01513 is not None
    side = draw.choice(("r_pos_ohm", "r_neg_ohm"))
    setattr(world.fakes.tida01513, side, highest_ohm * 10 ** -draw.uniform(0, 2))
    yield
    setattr(world.fakes.tida01513, side, 10e6)


def stuck_switch(world: World, draw: Random) -> Iterator[None]:
    assert world.fakes.tida01513 is not None
    switch = draw.randint(1, 2)
    world.fakes.tida01513.stick_switch(switch, draw.random() < 0.5)
    with condition(world, "bridge_upset"):
        yield
    world.fakes.tida01513.stick_switch(switch, None)


def adc_reset(world: World, _: Random) -> Iterator[None]:
    fakes = world.fakes
    for board in (fakes.tipd201, fakes.tida01513):
        if board is not None:
            board.adc.brown_out()
    if fakes.tida03050 is not None:
        fakes.tida03050.adc.spontaneous_reset()
    yield


def current_step(world: World, draw: Random) -> Iterator[None]:
    if world.fakes.tipd201 is not None:
        world.fakes.tipd201.current_a = draw.uniform(-4.5, 4.5)
    if world.fakes.tida03050 is not None:
        world.fakes.tida03050.current_a = draw.uniform(-1000, 1000)
    yield


def over_range(world: World, _: Random) -> Iterator[None]:
    board = world.fakes.tipd201 or world.fakes.tida03050
    assert board is not None
    board.current_a = 2000.0
    with condition(world, "tipd201_lost" if world.fakes.tipd201 else "tida03050_lost"):
        yield
    board.current_a = 1.0


def wrong_pack_current(world: World, _: Random, gain: float) -> Iterator[None]:
    """The TIDA-03050 is the pack's current sensor, and its leads are crossed or shorted."""
    board, pack = world.fakes.tida03050, world.pack
    assert board is not None
    board.current_a = lambda _: gain * pack.current_a
    with condition(world, "current_wrong"):
        yield
    board.current_a = lambda _: pack.current_a


def hung_firmware(world: World, _: Random) -> Iterator[None]:
    """Until its watchdog resets it."""
    assert world.fakes.firmware is not None
    world.fakes.firmware.hung = True
    with condition(world, "uart_lost"):
        yield
    world.fakes.firmware.hung = False
    world.fakes.firmware.reset()


def _any_bus(world: World, draw: Random) -> str:
    return draw.choice([key for key in world.buses if key in HAZARD_OF_BUS])
