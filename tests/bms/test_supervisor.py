import json

import pytest

from packhal.bms.actuator import make_safe
from packhal.bms.balancing import BalancingSettings
from packhal.bms.gauge import ChargeState, CountingGauge
from packhal.bms.probes import Probe, Role
from packhal.drivers.boards.tida00449 import TIDA00449
from packhal.hal import ConfigError, DataError, NackError
from support.supervised import Supervised, balancing, serving

CLOSED, OPEN = (True, True), (False, False)


def test_no_fet_closes_before_every_reading_is_valid():
    rig = Supervised()
    rig.run(4)
    first = next(snapshot for snapshot in rig.seen if snapshot.charge_fet or snapshot.discharge_fet)
    assert None not in (first.cells_v, first.current_a, *first.temperatures_c)
    assert "no temperature" in rig.seen[0].reasons["discharge_fet"]


def test_cycles_keep_their_pace_and_miss_no_sample():
    rig = serving()
    rig.pack.set_load(36)
    counted_ah, true_ah = rig.run(1).charge.counted_ah, rig.pack.charge_ah
    last = rig.run(100)
    assert len(rig.seen) in (500, 501)
    assert last.missed_samples == 0
    assert last.charge.counted_ah - counted_ah == pytest.approx(rig.pack.charge_ah - true_ah, 0.003)
    assert json.loads(json.dumps(last.as_record()))["level"] == 0.5


def test_a_stalled_host_notices_what_it_missed():
    rig = serving()
    sigma = rig.run(1).charge.soc_sigma
    rig.clock.sleep(600)
    last = rig.run(1)
    assert last.missed_samples == pytest.approx(2400, abs=2)
    assert last.charge.soc_sigma > sigma


def test_an_exception_leaves_balancing_off_and_both_fets_open():
    rig = balancing()
    with pytest.raises(KeyboardInterrupt), rig.supervisor:
        raise KeyboardInterrupt
    assert (rig.fets, rig.chip.balancing) == (OPEN, ())


def test_what_a_crashed_program_left_on_is_turned_off_first():
    rig = balancing()
    rig.restart()
    rig.faults.inject("unplugged", after=7, count=None)
    rig.supervisor.cycle()
    assert (rig.fets, rig.chip.balancing) == (OPEN, ())


def test_a_host_that_the_pack_powers_keeps_its_supply_through_exit_and_restart():
    rig = balancing(keep_discharge=True)
    with rig.supervisor:
        rig.run(1)
    assert (rig.fets, rig.chip.balancing) == ((False, True), ())
    rig.restart()
    rig.run(4)
    assert all(snapshot.discharge_fet for snapshot in rig.seen)
    with rig.supervisor:
        rig.pack.hold_temperature(70)
        rig.run(5)
    assert rig.fets == OPEN


@pytest.mark.parametrize(("load_a", "fets"), [(30, CLOSED), (0.5, (False, True))])
def test_an_exit_moves_no_running_load_onto_a_diode_and_says_what_it_left_on(load_a, fets):
    rig = serving(soc=0.9, keep_discharge=True)
    with rig.supervisor:
        rig.pack.set_load(load_a)
        rig.run(2)
    rig.clock.sleep(200)
    assert (rig.fets, rig.pack.fet_temperature_c < 40) == (fets, True)
    (event,) = rig.supervisor.final_events
    assert ("both FETs were left closed" in event.message) == (fets == CLOSED)
    assert make_safe(TIDA00449(rig.board.i2c, clock=rig.clock), keep_discharge=True) == fets


def test_an_exit_between_two_pulses_of_a_load_counts_it_as_running():
    rig = serving(keep_discharge=True)
    with rig.supervisor:
        rig.pack.set_load(35)
        rig.run(2)
        rig.pack.set_load(0)
        rig.run(1)
    rig.clock.call_at(rig.clock.now() + 2, lambda: rig.pack.set_load(35))
    assert make_safe(TIDA00449(rig.board.i2c, clock=rig.clock), keep_discharge=True) == CLOSED


@pytest.mark.parametrize(("load_a", "fets"), [(20, OPEN), (4, (False, True))])
def test_an_exit_cuts_a_load_that_would_be_left_to_overheat_the_diode(load_a, fets):
    rig = serving(keep_discharge=True, capacity_ah=100)
    with rig.supervisor:
        rig.pack.set_rest_voltage(4.33, 3)
        rig.pack.set_load(load_a)
        rig.run(6)
    assert rig.fets == fets


@pytest.mark.parametrize("fault", ["unplugged", "timeout", "flip-received"])
@pytest.mark.parametrize("outage_s", [1.5, 20])
def test_a_short_outage_does_not_cut_the_hosts_own_power(fault, outage_s):
    rig = serving(keep_discharge=True)
    rig.faults.inject(fault, count=None)
    closed = rig.watch(outage_s, lambda: rig.pack.discharge_fet)
    rig.faults.clear()
    closed += rig.watch(6, lambda: rig.pack.discharge_fet)
    assert (all(closed), rig.fets, rig.seen[-1].faults) == (True, CLOSED, ())


def test_a_long_outage_opens_even_the_hosts_own_supply_if_it_can():
    rig = serving(keep_discharge=True)
    rig.faults.inject("flip-received", count=None)
    rig.run(32)
    assert rig.fets == OPEN


def test_a_trip_is_said_to_have_opened_the_fets_only_if_it_has():
    rig = serving()
    rig.faults.inject("unplugged", count=None)
    rig.run(3)
    (trip,) = rig.logged("trip")
    assert (rig.fets, trip.action) == (CLOSED, "not confirmed: the FETs may still be closed")


def test_no_limit_blames_what_is_over():
    rig = Supervised()
    limits = rig.run(10).limits
    assert (limits.charge.reason, limits.discharge.reason) == ("ramping up", "ramping up")


def test_a_probes_own_limits_open_the_fets_and_so_does_its_loss():
    rig = Supervised(probes=lambda rig: [Probe("box", "temperature_c", lambda: rig.box(), high=50)])
    rig.box = lambda: 30.0
    with rig.supervisor:
        assert (rig.run(4).faults, rig.fets) == ((), CLOSED)
        rig.box = lambda: 51.0
        assert (rig.run(2).faults, rig.fets) == (("box_temperature_c_high",), OPEN)
        rig.box = lambda: 40.0
        assert (rig.run(3).faults, rig.fets) == ((), CLOSED)
        rig.box = lambda: float("nan")
        assert (rig.run(6).faults, rig.fets) == (("box_sensor",), OPEN)
    with pytest.raises(ConfigError, match="must be below"):
        Probe("box", "temperature_c", float, low=5, high=5)


def test_a_probe_can_be_one_more_thermistor():
    role = Role.CELL_TEMPERATURE
    rig = Supervised(
        probes=lambda rig: [Probe("end", "temperature_c", lambda: rig.end(), role=role)]
    )
    rig.end = lambda: -5.0
    with rig.supervisor:
        last = rig.run(6)
        assert (last.temperatures_c[2], last.faults) == (-5, ("charge_cold",))
        rig.end = lambda: 1 / 0
        assert "division" in rig.run(5).reasons["temperatures_c"]
        assert rig.fets == OPEN


def test_an_exit_that_cannot_reach_the_chip_says_so():
    rig = serving()
    with pytest.raises(NackError, match="may still be on"), rig.supervisor:
        rig.faults.inject("nack", count=None)


def test_an_exit_gets_through_a_brief_outage():
    rig = balancing()
    with rig.supervisor:
        rig.faults.inject("nack", count=5)
    assert (rig.fets, rig.chip.balancing) == (OPEN, ())


def test_a_brief_outage_gives_no_stale_reading_and_stops_only_the_balancing():
    rig = balancing()
    rig.faults.inject("nack", count=3)
    blind = rig.supervisor.cycle()
    assert (blind.cells_v, blind.current_a, blind.charge_fet, blind.faults) == (
        None,
        None,
        None,
        (),
    )
    assert blind.limits.charge.current_a == 0
    assert (rig.fets, rig.chip.balancing) == (CLOSED, ())
    assert rig.run(3).failed_cycles == 1


@pytest.mark.parametrize("fault", ["nack", "timeout", "stuck-low", "unplugged"])
def test_a_dead_link_is_an_alarm_and_the_chip_is_set_up_again_afterwards(fault):
    rig = serving()
    rig.faults.inject(fault, count=None)
    assert rig.run(30).faults == ("link",)
    rig.faults.clear()
    rig.supervisor.cycle()
    assert rig.fets == OPEN
    assert rig.run(5).faults == ()
    assert rig.fets == CLOSED


def test_a_link_that_can_still_write_is_made_safe_within_a_second_and_a_half():
    rig = balancing()
    rig.faults.inject("flip-received", count=None)
    rig.run(1.5)
    assert (rig.fets, rig.chip.balancing) == (OPEN, ())


def test_a_fet_that_must_open_does_so_even_if_the_read_before_the_write_fails():
    rig = serving()
    rig.pack.hold_temperature(50)
    write_read = rig.board.i2c.write_read

    def fail_short_reads(data, length):
        if length == 24:
            raise NackError("no answer")
        return write_read(data, length)

    rig.board.i2c.write_read = fail_short_reads
    rig.run(5)
    assert rig.fets == OPEN


def test_limits_that_the_chip_cannot_take_end_the_run():
    rig = Supervised(limits={"short_circuit_a": 900})
    with pytest.raises(ConfigError, match="short_circuit_a"), rig.supervisor:
        rig.run(1)
    assert rig.fets == OPEN


def test_a_slow_probe_never_holds_up_the_cycle_and_a_hung_one_is_noticed():
    def probes(rig):
        return [Probe("slow", "temperature_c", lambda: rig.clock.sleep(rig.read_s) or 30.0)]

    rig = Supervised(probes=probes)
    rig.read_s = 1.5
    with rig.supervisor:
        rig.run(4)
        assert rig.run(10).sensors == {"slow_temperature_c": 30.0}
        assert len(rig.seen) in (50, 51)
        rig.read_s = 12
        last = rig.run(10)
    assert (last.sensors, last.faults) == ({"slow_temperature_c": None}, ("slow_sensor",))
    assert last.discharge_fet


def test_another_sensor_can_be_the_packs_current():
    def probes(rig):
        return [Probe("shunt", "current_a", lambda: rig.shunt_a(), 0.02, Role.CURRENT)]

    def broken():
        raise DataError("checksum")

    rig = Supervised(probes=probes)
    rig.shunt_a = lambda: 0.0
    with rig.supervisor:
        rig.run(4)
        rig.shunt_a = lambda: -36.0
        last = rig.run(10)
        assert (last.current_a, last.charge.counted_ah) == (-36, pytest.approx(-0.1, abs=0.003))
        rig.shunt_a = broken
        last = rig.run(4)
        assert (last.current_a, last.reasons["current_a"], rig.fets) == (None, "checksum", OPEN)
        rig.faults.inject("nack", count=3)
        assert rig.supervisor.cycle().current_a is None


@pytest.mark.parametrize(
    "state",
    [{}, {"version": 2, "faults": {}}, {"version": 1, "faults": {"link": {"active": "yes"}}}],
)
def test_faults_that_cannot_be_restored_are_an_error(state):
    with pytest.raises(ConfigError, match="saved state"):
        Supervised().restart(state)


def test_a_gauge_state_that_does_not_fit_is_a_warning_and_an_unknown_latch_holds():
    latched = {"active": True, "latched": True, "trips": 1, "reason": "from another rig"}
    rig = Supervised()
    rig.restart({"version": 1, "faults": {"other": latched}, "gauge": {"version": 99}})
    last = rig.run(4)
    assert (last.latched, last.charge_fet, last.discharge_fet) == (("other",), False, False)
    assert rig.logged("warning", "gauge")
    assert rig.supervisor.save()["faults"]["other"].items() >= latched.items()


def test_a_stale_saved_charge_and_a_weak_cell_are_each_told_once(mocker):
    rig = serving()
    state = rig.supervisor.save()
    rig.pack.set_soc(0.15)
    rig.restart(state)
    rig.run(30)
    mocker.patch.object(CountingGauge, "update", return_value=ChargeState(weak_cells=(4,)))
    rig.run(5)
    stale, weak = (event.message for event in rig.logged("warning", "gauge"))
    assert ("saved charge" in stale, "cell 4 is weak" in weak) == (True, True)


def test_senseless_settings_are_refused():
    with pytest.raises(ConfigError, match="bleed_ohm"):
        Supervised(bleed_ohm=0)
    for changes in ({"difference_v": 0}, {"cells_per_group": 4}, {"burst_s": 1e4}):
        with pytest.raises(ConfigError, match=next(iter(changes))):
            BalancingSettings(**changes)
