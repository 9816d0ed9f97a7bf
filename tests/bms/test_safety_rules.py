"""Ways in which a safety rule could be broken that take more than one failure, or a rare moment."""

import pytest

from packhal.hal import DataError
from support.supervised import Supervised, serving

CLOSED, OPEN = (True, True), (False, False)


def test_no_fet_closes_on_a_measurement_that_a_slow_bus_has_made_old():
    reference = Supervised()
    reference.run(4)
    closing = next(n for n, t in enumerate(reference.board.i2c.log) if t.sent[:2] == b"\x05\x43")
    for operation in range(closing - 2, closing + 1):
        rig = Supervised()
        rig.faults.inject("timeout", after=operation, count=2)
        while rig.faults.operations <= operation:
            rig.supervisor.cycle()
            rig.clock.sleep(0.2 - rig.clock.now() % 0.2)
        assert rig.fets == OPEN
        rig.run(6)
        assert rig.fets == CLOSED


def test_a_sleeping_chip_is_woken_through_its_boot_pin():
    rig = Supervised(boot_pin=True)
    for _ in range(2):
        rig.chip.lose_power()
        rig.run(8)
        assert rig.fets == CLOSED


def test_one_failed_transfer_in_the_start_is_no_lost_link():
    reference = Supervised()
    reference.supervisor.cycle()
    for operation in range(reference.faults.operations):
        rig = Supervised()
        rig.faults.inject("unplugged", after=operation)
        rig.run(1.5)
        assert not rig.logged("trip")


def test_a_bus_that_times_out_is_an_alarm_after_one_transfers_attempts():
    rig = serving()
    rig.faults.inject("timeout", count=None)
    began_s = rig.clock.now()
    assert rig.supervisor.cycle().faults == ("link",)
    assert rig.clock.now() - began_s == pytest.approx(3)


def test_an_exit_that_cannot_read_opens_both_fets_rather_than_neither():
    rig = serving(keep_discharge=True)
    with pytest.raises(DataError), rig.supervisor:
        rig.faults.inject("flip-received", count=None)
    assert rig.fets == OPEN


@pytest.mark.parametrize(("cell_v", "faults"), [(4.2, ()), (4.3, ("overvoltage",))])
def test_a_full_pack_is_not_held_to_the_trips_that_the_chip_boots_with(cell_v, faults):
    rig = Supervised()
    rig.pack.set_rest_voltage(cell_v)
    rig.clock.sleep(3)
    assert rig.chip.registers[0] & 0x04
    assert rig.run(4).faults == faults
    assert any(snapshot.charge_fet for snapshot in rig.seen) == (not faults)


@pytest.mark.parametrize("reset", ["reboot", "lose_power"])
def test_a_short_that_resets_the_chip_is_not_retried_for_ever(reset):
    rig = serving(boot_pin=True)
    for _ in range(4):
        assert rig.fets == CLOSED
        getattr(rig.chip, reset)()
        last = rig.run(60)
    assert (last.latched, rig.fets) == (("monitor_reset",), OPEN)


def test_a_short_that_takes_the_host_down_as_the_fet_closes_is_still_counted():
    rig = serving()
    saved = [rig.supervisor.save()]
    for _ in range(4):
        rig.pack.short()
        rig.clock.sleep(0.1)
        rig.pack.remove_short()
        rig.restart(saved[-6:][0])  # The disk is a second behind.
        for snapshot in rig.supervisor.cycles(15):
            saved.append(rig.supervisor.save())
            if snapshot.discharge_fet:
                break
    assert (snapshot.latched, rig.fets) == (("short_circuit",), OPEN)


def test_with_one_thermistor_out_the_other_can_trip_a_fault_but_not_end_it():
    rig = serving()
    rig.pack.open_thermistor(1)
    rig.pack.hold_temperature(-5)
    assert rig.run(4.4).faults == ("charge_cold",)
    rig.pack.hold_temperature(25)
    assert "charge_cold" in rig.run(10).faults
