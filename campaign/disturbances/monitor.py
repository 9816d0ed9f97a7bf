"""What happens to the bq769x0 and its bus."""

import math
from collections.abc import Iterator
from random import Random

from campaign.disturbances import condition
from campaign.world import FLIPS, I2C, World
from packhal.fakes.faults import BusFault

_OUTAGES = ("nack", "timeout", "stuck-high", "stuck-low", "unplugged")
_LOUD = ("nack", "lost-reply", "stuck-high", "stuck-low")
# An operation that has begun to time out goes on for this long.
_TIMEOUT_S = 1.0
# Register and value: a trip that is out of reach, no delays, the die's temperature, no counter.
_CORRUPTIONS = ((0x09, 0xFF), (0x0A, 0x00), (0x06, 0x9F), (0x08, 0xF0), (0x04, 0x10), (0x0B, 0x01))
_DELAYS_AND_CURRENTS = (0x06, 0x08)
_RESULTS = {"TS1": 0x2C, "CC": 0x32}


def reboot(world: World, _: Random) -> Iterator[None]:
    world.upset_chip(world.chip.reboot, resets=True)
    yield


def blank_boot(world: World, _: Random) -> Iterator[None]:
    """About one boot in a hundred leaves every cell at zero, until the next."""
    with condition(world, "chip_upset", "link_failing"):
        world.upset_chip(lambda: world.chip.reboot(blank=True), resets=True)
        yield
    world.upset_chip(world.chip.reboot, resets=True)


def power_loss(world: World, _: Random) -> Iterator[None]:
    """The chip is left in ship mode. Without a boot pin, somebody has to press the button."""
    world.upset_chip(world.chip.lose_power, resets=True)
    if world.has_boot_pin:
        yield
    else:
        with condition(world, "chip_upset"):
            yield
        world.chip.press_boot_button()


def adc_lost(world: World, _: Random) -> Iterator[None]:
    world.upset_chip(world.chip.lose_adc_enable, resets=False)
    yield


def corrupted_register(world: World, draw: Random) -> Iterator[None]:
    register, value = draw.choice(_CORRUPTIONS)
    if register in _DELAYS_AND_CURRENTS:
        world.corrupted_trip = (register, value)
    world.upset_chip(lambda: world.chip.corrupt(register, value), resets=False)
    yield


def xready(world: World, draw: Random) -> Iterator[None]:
    world.chip.raise_xready(draw.choice((0.0, math.inf)))
    yield
    world.chip.mend_link()


def override(world: World, _: Random) -> Iterator[None]:
    with condition(world, "alert_held"):
        world.chip.hold_alert(True)
        yield
    world.chip.hold_alert(False)


def clipped_cell(world: World, _: Random) -> Iterator[None]:
    world.chip.force_code("VC2", 0x3DE1)
    with condition(world, "cell_clipped"):
        yield
    world.chip.force_code("VC2", None)


def clipped_current(world: World, draw: Random) -> Iterator[None]:
    world.chip.force_code("CC", draw.choice((-32000, 32000)))
    with condition(world, "current_clipped"):
        yield
    world.chip.force_code("CC", None)


def frozen_current(world: World, _: Random) -> Iterator[None]:
    return _frozen(world, "CC", "current_frozen")


def frozen_thermistor(world: World, _: Random) -> Iterator[None]:
    return _frozen(world, "TS1", "thermistor_frozen")


def noise(world: World, draw: Random) -> Iterator[None]:
    """One transfer in twenty fails. That excuses nothing."""
    return _failing(world, _any_fault(world, draw), 0.05)


def heavy_noise(world: World, draw: Random) -> Iterator[None]:
    with condition(world, "link_failing", lingers_s=_TIMEOUT_S):
        fault = draw.choice((_any_fault(world, draw), "timeout"))
        yield from _failing(world, fault, draw.uniform(0.2, 0.8))


def outage(world: World, draw: Random) -> Iterator[None]:
    with condition(world, "link_failing", lingers_s=_TIMEOUT_S), condition(world, "link_lost"):
        yield from _failing(world, draw.choice(_OUTAGES), 1.0)


def garbled_replies(world: World, draw: Random) -> Iterator[None]:
    """The chip still gets every write. Without a CRC there would be no telling."""
    if not world.chip.crc:
        yield from outage(world, draw)
        return
    with condition(world, "replies_garbled"):
        yield from _failing(world, "flip-received", 1.0)


def _frozen(world: World, result: str, hazard: str) -> Iterator[None]:
    first = _RESULTS[result]
    world.chip.force_code(result, int.from_bytes(world.chip.registers[first : first + 2]))
    with condition(world, hazard):
        yield
    world.chip.force_code(result, None)


def _any_fault(world: World, draw: Random) -> str:
    """A part without a CRC gives no way to tell a flipped bit."""
    return draw.choice(_LOUD + FLIPS * world.chip.crc)


def _failing(world: World, fault: str, probability: float) -> Iterator[None]:
    world.buses[I2C].inject(BusFault(fault), count=None, probability=probability)
    yield
    world.buses[I2C].clear()
