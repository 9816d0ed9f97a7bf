"""For each board, short runs through start-up, normal cycles, a trip, a recovery and shut-down."""

from functools import partial

from campaign import rigs
from campaign.disturbances import boards, host, monitor, pack
from campaign.scenario import Scenario, Step

_gentle_charger = partial(pack.charger, low_a=2, high_a=2)
_strong_charger = partial(pack.charger, low_a=14, high_a=14)
_frost = partial(pack.temperature, low_c=-10, high_c=-10)
_dead_leak = partial(boards.leak, highest_ohm=30e3)

SCRIPTS = {
    # Balancing; a trip by the chip and one by the host; an exit while balancing.
    "pack": Scenario(
        rigs.pack_rig(boot_pin=True),
        [
            Step(0, 0, pack.imbalance),
            Step(0, 5.9, _gentle_charger),
            Step(3.5, 0.3, pack.short),
            Step(6, 2.7, _strong_charger),
            Step(8.8, 60, _gentle_charger),
        ],
        end_s=11,
    ),
    # A start on a cold pack; a host that the pack powers, which restarts and looks in between.
    "pack-cold": Scenario(
        rigs.pack_rig(part="BQ7694003", cells=13, keep_discharge=True),
        [
            Step(0, 7, _frost),
            Step(3.7, 0, partial(host.restart, command="read")),
        ],
        end_s=7,
    ),
    # A part without a CRC, and an alarm that comes back as soon as it is cleared.
    "pack-plain": Scenario(
        rigs.pack_rig(part="BQ7692006", cells=4, chemistry="lfp"),
        [Step(3, 2, monitor.override)],
        end_s=6,
    ),
    "fet-sensor": Scenario(rigs.pack_rig(fet_sensor=True), [Step(3, 4, pack.hot_fets)], end_s=7),
    "uart": Scenario(rigs.uart_rig(), [Step(4, 8.6, boards.hung_firmware)], end_s=13),
    "tipd201": Scenario(
        rigs.high_voltage_rig("tipd201"), [Step(0.5, 5.6, boards.over_range)], end_s=6.1
    ),
    "tida03050": Scenario(
        rigs.high_voltage_rig("tida03050"), [Step(2, 5.6, boards.over_range)], end_s=7.6
    ),
    "tida01513": Scenario(rigs.high_voltage_rig("tida01513"), [Step(0, 1.8, _dead_leak)], 1.8),
    "tida01513-decoder": Scenario(
        rigs.high_voltage_rig("tida01513", wiring="select-enable"), [], 0
    ),
}
