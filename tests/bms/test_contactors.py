"""Contactors, the battery's limits and the heartbeat, judged by what happens to the fake."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packhal.bms.battery import BatteryLimits
from packhal.bms.contactors import ContactorSettings
from packhal.bms.probes import Probe, Role
from packhal.bms.supervisor import Supervisor
from packhal.fakes.clock import VirtualClock
from packhal.fakes.pin import FakePin
from packhal.hal import BusError, ConfigError, OutOfRangeError
from support.switched import LIMITS, Switched

BY_BUS = ("voltage", "current", "bus_voltage")
BY_CURRENT = ("voltage", "current")
RATED = {"precharge_ohm": 100, "precharge_j": 2000}
measured = pytest.mark.parametrize("sensors", [BY_BUS, BY_CURRENT], ids=["bus", "current"])


@pytest.fixture
def switched():
    made = []

    def make(*args, **options):
        made.append(Switched(*args, **options))
        return made[-1]

    yield make
    for rig in made:
        rig.end(SystemExit)
        assert not rig.fake.resistor_burnt


def failing(error):
    def read():
        raise error

    return read


def advised(snapshot):
    return snapshot.limits.charge.current_a, snapshot.limits.discharge.current_a


@pytest.mark.parametrize("sensors", [BY_BUS, BY_CURRENT, ()], ids=["bus", "current", "time"])
@pytest.mark.parametrize("farads", [1e-4, 4e-3])
def test_they_close_in_order_onto_a_charged_bus(switched, sensors, farads):
    rig = switched(sensors=sensors, limits=None if sensors else {}, fake={"capacitance_f": farads})
    rig.close()
    assert [(move.name, move.closed) for move in rig.fake.history] == [
        ("negative", True),
        ("precharge", True),
        ("positive", True),
        ("precharge", False),
    ]
    assert rig.moves("positive", True)[0].current_a < 100
    assert {snapshot.contactors for snapshot in rig.seen} == {"open", "precharging", "closed"}
    if sensors:
        assert all(advised(each) == (0, 0) for each in rig.seen if each.contactors != "closed")
        assert advised(rig.seen[-1]) == (90, 270)


@pytest.mark.parametrize("fitted", [("positive",), ("precharge", "positive")])
def test_only_the_positive_is_required(switched, fitted):
    assert switched(fake={"fitted": fitted, "capacitance_f": 1e-6, "make_a": 1e4}).close()


@measured
@pytest.mark.parametrize("settings", [RATED, {}], ids=["rated", "unrated"])
@pytest.mark.parametrize("ohm", [0.01, 300])
def test_a_short_or_a_standing_load_gets_three_tries(switched, sensors, settings, ohm):
    rig = switched(400, sensors=sensors, **settings)
    rig.fake.short_bus(ohm)
    assert rig.run(200).latched == ("precharge_failed",)
    assert (len(rig.moves("precharge", True)), rig.moves("positive", True)) == (3, [])


@pytest.mark.parametrize("again", ["clear", "restart"])
def test_neither_clear_nor_a_restart_cools_the_resistor(switched, again):
    rig = switched(400, retries=0 if again == "clear" else 10, retry_delay_s=1, **RATED)
    rig.fake.short_bus(0.01)
    for _ in range(25):
        rig.run(3 if again == "clear" else 2)
        rig.supervisor.clear() if again == "clear" else rig.restart()
    assert len(rig.moves("precharge", True)) <= 3


@measured
def test_a_live_bus_is_no_weld(switched, sensors):
    rig = switched(sensors=sensors, fake={"bleed_ohm": 1e9}).close()
    rig.restart()
    assert rig.close().seen[-1].faults == ()


@pytest.mark.parametrize("reads_v", [0.0, 380.0])
def test_a_stuck_bus_sensor_does_not_close_onto_a_short(switched, reads_v):
    rig = switched()
    rig.failing[Role.BUS_VOLTAGE] = lambda: reads_v
    rig.fake.short_bus(0.01)
    assert "precharge_failed" in rig.run(6).faults
    assert rig.moves("positive", True) == []


def test_a_charger_far_above_the_battery_is_waited_for(switched):
    rig = switched(310)
    rig.failing[Role.BUS_VOLTAGE] = lambda: 420.0
    assert "stop the charger" in rig.run(12).reasons["contactors"]
    assert [event.kind for event in rig.events] == ["refusal"]
    assert not rig.fake.history


@pytest.mark.parametrize(
    ("welded", "options", "named"),
    [
        (["positive"], {}, "the positive contactor stays closed"),
        (["positive"], {"feedback": False}, "the positive or precharge contactor is welded"),
        (["precharge"], {}, "the precharge contactor is welded"),
        (["positive", "negative"], {"feedback": False}, "flows with every coil off"),
    ],
)
def test_a_weld_is_named_and_latched_across_a_restart(switched, welded, options, named):
    rig = switched(fake={"bleed_ohm": 1000, "make_a": 1e4, "precharge_ohm": 20}, **options).close()
    rig.fake.set_load(20 * (len(welded) > 1))
    for name in welded:
        rig.fake.weld(name)
    rig.restart()
    rig.supervisor.off()
    rig.run(2)
    rig.supervisor.on()
    assert rig.run(3).latched == ("contactor_welded",)
    assert named in rig.trip("contactor_welded").message
    assert rig.seen[-1].contactors == ("closed" if rig.fake.connected else "open")
    rig.restart()
    beats = len(rig.fake.heartbeat.history)
    assert rig.run(3).latched == ("contactor_welded",)
    assert len(rig.fake.heartbeat.history) == beats
    assert not any(pin.read() for pin in rig.fake.coils.values())


def test_an_exit_that_leaves_a_weld_says_so(switched):
    rig = switched().close()
    rig.fake.weld("positive")
    assert list(rig.supervisor.wind_down())[-1].latched == ("contactor_welded",)
    assert "positive contactor stays closed" in str(rig.end())


@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("closed_first", [True, False])
def test_a_dead_positive_coil_is_named_and_latched(switched, feedback, closed_first):
    rig = switched(feedback=feedback, fake={"bleed_ohm": 4000})
    closed_first and rig.close()
    rig.fake.break_coil("positive")
    assert rig.run(16).latched == ("contactor_unresponsive",)
    assert "positive" in rig.trip("contactor_unresponsive").message


def test_a_coil_that_loses_power_for_a_moment_closes_only_through_a_precharge(switched):
    rig = switched().close()
    rig.fake.set_load(100)
    rig.fake.break_coil("positive")
    rig.clock.call_at(rig.clock.now() + 0.3, lambda: rig.fake.break_coil("positive", False))
    assert rig.run(1).faults == ("contactor_dropped",)
    assert (len(rig.moves("positive", True)), rig.fake.welded) == (1, set())


def test_a_dead_precharge_coil_is_suspected(switched):
    rig = switched()
    rig.fake.break_coil("precharge")
    rig.run(4)
    assert "precharge contactor does not close" in rig.trip("precharge_failed").message


def test_the_interlock_opens_them_and_keeps_them_open(switched):
    rig = switched().close()
    rig.fake.interlock.write(False)
    assert rig.run(0.4).contactors == "open"
    assert rig.trip("interlock").action == "contactors opened"
    assert rig.run(30).contactors == "open"


@pytest.mark.parametrize(
    ("load_a", "fault", "within_s"),
    [(1100, "overcurrent", 0.5), (400, "discharge_current", 10.5), (-130, "charge_current", 2.5)],
)
def test_too_much_current_opens_them(switched, load_a, fault, within_s):
    rig = switched(400).close()
    rig.fake.set_load(load_a)
    assert fault in rig.run(within_s).faults
    assert rig.fake.closed == ()


def test_above_the_break_current_the_fuse_goes_first(switched):
    rig = switched(400, break_current_a=1500, fake={"break_a": 1500}).close()
    rig.fake.set_load(2500)
    assert rig.run(1).contactors == "closed"
    assert "for the fuse" in rig.trip("overcurrent").action
    rig.fake.set_load(0)
    assert rig.run(0.4).contactors == "open"
    assert not rig.fake.welded


@pytest.mark.parametrize(
    ("role", "error", "fault", "within_s"),
    [
        (Role.CURRENT, OutOfRangeError("over range"), "current_over_range", 0.2),
        (Role.CURRENT, BusError("gone"), "current_sensor", 3.4),
        (Role.VOLTAGE, BusError("gone"), "voltage_sensor", 3.4),
        (Role.VOLTAGE, OutOfRangeError("over range"), "voltage_over_range", 0.2),
    ],
)
def test_a_lost_or_clipped_reading_opens_them(switched, role, error, fault, within_s):
    rig = switched().close()
    rig.failing[role] = failing(error)
    assert fault in rig.run(within_s).faults
    assert rig.run(20).contactors == "open"
    assert len(rig.moves("negative", True)) == 1


def test_a_loose_voltage_wire_does_not_pass_for_an_empty_battery(switched):
    rig = switched(sensors=BY_CURRENT).close()
    rig.fake.set_load(-50)
    rig.failing[Role.VOLTAGE] = lambda: 0.3
    last = rig.run(3.4)
    assert (last.faults, last.contactors) == (("voltage_sensor",), "open")


def test_a_bus_sensor_shows_that_the_batterys_has_frozen(switched):
    rig = switched().close()
    rig.run(3)
    rig.failing[Role.VOLTAGE] = lambda: 380.0
    rig.fake.set_battery(425)
    assert "voltage_mismatch" in rig.run(8).faults
    assert rig.fake.closed == ()


@pytest.mark.parametrize(("battery_v", "harmless_a"), [(295, -20), (425, 20)])
def test_an_empty_or_full_battery_serves_the_harmless_way(switched, battery_v, harmless_a):
    rig = switched(battery_v).close()
    rig.fake.set_load(harmless_a)
    last = rig.run(30)
    assert (len(last.faults), last.contactors, len(rig.fake.history)) == (1, "closed", 4)
    assert [bool(limit_a) for limit_a in advised(last)] == [harmless_a < 0, harmless_a > 0]
    rig.fake.set_load(-harmless_a)
    assert "wrong_way_current" in rig.run(1.6).faults
    assert rig.fake.closed == ()


def test_a_load_that_will_not_leave_an_empty_battery_gets_ever_rarer_tries(switched):
    rig = switched(295, sensors=BY_CURRENT)
    rig.fake.watch(lambda: rig.fake.set_load(20 * rig.fake.connected))
    assert rig.run(200).latched == ()
    first, second, third, fourth = (move.time_s for move in rig.moves("positive", True))
    assert 10 < second - first < (third - second) / 2 < (fourth - third) / 4


def test_a_drain_too_small_to_measure_shows_in_the_voltage(switched):
    rig = switched(295).close()
    rig.fake.set_battery(290)
    assert "wrong_way_current" in rig.run(2).faults


def test_a_ruined_battery_waits_for_a_person(switched):
    rig = switched(200)
    assert rig.run(10).latched == ("battery_overdischarged",)
    assert not rig.fake.history
    rig.supervisor.clear()
    assert rig.run(8).contactors == "closed"


@pytest.mark.parametrize("how", ["off", "exit"])
@pytest.mark.parametrize("obeys", [True, False])
def test_an_orderly_stop_zeroes_the_limits_and_waits_for_the_load(switched, how, obeys):
    rig = switched().close()
    rig.fake.set_load(200)
    began_s = rig.run(1).time_s
    if obeys:
        rig.clock.call_at(began_s + 1.5, lambda: rig.fake.set_load(0))
    if how == "off":
        rig.supervisor.off()
        rig.run(4)
    seen = rig.seen if how == "off" else list(rig.supervisor.wind_down())
    assert {advised(snapshot) for snapshot in seen} == {(0, 0)}
    assert (seen[0].contactors, seen[-1].contactors) == ("closed", "open")
    assert (max(move.current_a for move in list(rig.fake.history)[4:]) < 1) == obeys
    warned = [e.message for each in seen for e in each.events if e.kind == "warning"]
    assert ["under 200 A" in message for message in warned] == [True] * (not obeys)


def test_off_outlives_a_restart_and_one_direction_leaves_the_other(switched):
    rig = switched().close()
    rig.supervisor.off()
    rig.restart()
    assert rig.run(5).reasons["contactors"] == "switched off"
    rig.supervisor.on("discharge")
    assert advised(rig.close().seen[-1]) == (0, 270)
    rig.fake.set_load(-20)
    assert rig.run(4).contactors == "open"


def test_reload_moves_nothing_and_takes_a_lower_limit(switched):
    rig = switched().close()
    rig.supervisor.reload(battery=BatteryLimits(**LIMITS | {"discharge_current_a": 50}))
    assert (rig.run(1).faults, len(rig.fake.history)) == ((), 4)
    rig.fake.set_load(200)
    assert rig.run(0.4).faults == ("overcurrent",)


@pytest.mark.parametrize("key", LIMITS)
def test_reload_removes_no_limit_and_no_latch(switched, key):
    rig = switched(240)
    rig.run(4)
    with pytest.raises(ConfigError, match=f"would remove {key}"):
        rig.supervisor.reload(battery=BatteryLimits(**LIMITS | {key: None}))
    rig.supervisor.reload(battery=BatteryLimits(**LIMITS | {"battery_min_v": 200}))
    assert (rig.run(4).latched, list(rig.fake.history)) == (("battery_overdischarged",), [])


@pytest.mark.parametrize("fault", ["battery_overdischarged", "voltage_mismatch"])
def test_a_restart_without_the_limits_keeps_the_latch_and_names_them(switched, fault):
    state = switched().supervisor.save()
    state["faults"][fault] = {"active": True, "latched": True, "trips": 4, "reason": "earlier"}
    rig = switched(limits={})
    rig.supervisor.restore(state)
    rig.run(0)
    assert "battery_min_v (300) is GONE" in rig.events[0].message
    rig.restart()
    assert (rig.run(4).latched, list(rig.fake.history)) == ((fault,), [])
    assert rig.supervisor.clear() == (fault,)
    assert rig.run(6).contactors == "closed"


@pytest.mark.parametrize(
    ("sensors", "ohm", "joules"), [(BY_CURRENT, 50, 500), (("voltage",), 100, 2000)]
)
def test_a_resistor_that_one_try_would_burn_is_not_tried(switched, sensors, ohm, joules):
    rig = switched(400, sensors=sensors, limits={}, precharge_ohm=ohm, precharge_j=joules)
    assert "would burn the precharge resistor" in rig.run(3).reasons["contactors"]
    assert not rig.fake.history


@pytest.mark.parametrize("after_s", [0.03, 0.07, 0.15, 0.3])
def test_a_sensor_lost_early_in_a_try_into_a_short_spares_the_resistor(switched, after_s):
    rig = switched(400, sensors=BY_CURRENT, **RATED)
    rig.fake.short_bus(0.01)

    def lose():
        rig.failing[Role.CURRENT] = failing(BusError("gone"))

    rig.fake.watch(
        lambda: (
            "precharge" in rig.fake.closed and rig.clock.call_at(rig.clock.now() + after_s, lose)
        )
    )
    assert "precharge_failed" in rig.run(4.4).faults
    assert rig.fake.resistor_heat < 0.6


def test_a_resistor_that_burns_out_is_not_taken_for_a_charged_bus():
    rig = Switched(sensors=BY_CURRENT, fake={"precharge_ohm": 50, "resistor_j": 500})
    rig.fake.short_bus(0.01)
    rig.run(4)
    rig.end(SystemExit)
    assert "stopped at once" in rig.trip("precharge_failed").message
    assert rig.moves("positive", True) == []


@pytest.mark.parametrize("broken", ["precharge", "negative", "sensor"])
def test_no_current_is_not_taken_for_a_precharge(switched, broken):
    rig = switched(400, sensors=BY_CURRENT, retry_delay_s=1, **RATED)
    if broken == "sensor":
        rig.failing[Role.CURRENT] = lambda: 0.0
        rig.fake.short_bus(0.01)
    else:
        rig.fake.break_coil(broken)
    rig.run(10)
    assert "no current flowed" in rig.trip("precharge_failed").message
    assert rig.moves("positive", True) == []


@pytest.mark.parametrize(
    ("fake", "open_s", "allowed"),
    [
        ({"capacitance_f": 1e-4}, 12, False),
        ({"bleed_ohm": 3e5}, 12, False),
        ({"bleed_ohm": 1e9}, 2, False),
        ({"bleed_ohm": 1e9}, 12, True),
    ],
    ids=["brief pulse", "hardly drained", "just opened", "held up"],
)
def test_a_healthy_or_live_bus_connects_by_its_current(switched, fake, open_s, allowed):
    rig = switched(sensors=BY_CURRENT, fake=fake, allow_unseen_precharge=allowed, **RATED).close()
    rig.supervisor.off()
    rig.run(open_s)
    rig.restart()
    rig.supervisor.on()
    rig.close()
    assert not [event for event in rig.events if event.kind == "trip"]
    assert (rig.events[-1].kind == "warning") == (fake.get("bleed_ohm") == 1e9)


@pytest.mark.parametrize("welded", [True, False])
@pytest.mark.parametrize("how", ["off", "exit"])
@pytest.mark.parametrize(("sensors", "load_a"), [(BY_BUS, 0), (BY_CURRENT, 20)])
def test_a_stop_finds_a_welded_positive_before_the_negative_welds(
    switched, sensors, load_a, how, welded
):
    rig = switched(sensors=sensors, feedback=False, stop_wait_s=0.6).close()
    rig.fake.set_load(load_a)
    rig.fake.weld("positive", welded)
    rig.supervisor.off()
    last = rig.run(5) if how == "off" else list(rig.supervisor.wind_down())[-1]
    rig.clock.sleep(0.05)
    assert (last.latched, rig.fake.closed) == (
        ("contactor_welded",) * welded,
        ("positive",) * welded,
    )


def test_a_bus_that_stays_up_through_a_stop_is_no_weld(switched):
    rig = switched(feedback=False, fake={"bleed_ohm": 1e9}).close()
    rig.supervisor.off()
    rig.run(1)
    rig.supervisor.on()
    assert (rig.run(9).contactors, rig.seen[-1].faults) == ("closed", ())
    assert len(rig.moves("precharge", True)) == 2


def test_tries_that_were_called_off_leave_the_resistor_cold(switched):
    rig = switched(400, sensors=BY_CURRENT, **RATED)
    for _ in range(6):
        while rig.run(0).reasons["contactors"] != "charging the load":
            pass
        rig.supervisor.off()
        rig.supervisor.cycle()
        rig.supervisor.on()
    assert rig.close().moves("positive", True)[0].time_s < 20


def test_a_drop_out_names_the_current_that_was_broken(switched):
    rig = switched().close()
    rig.fake.set_load(20)
    rig.run(0.4)
    rig.clock.sleep(5)
    rig.run(0)
    assert rig.events[-1].message == "opening (contactor_dropped) under 20 A"


@pytest.mark.parametrize(("stall_s", "drops"), [(2.5, False), (3.2, True)])
def test_a_stalled_cycle_is_ridden_out_and_a_hung_one_is_not(switched, stall_s, drops):
    rig = switched().close()
    rig.clock.sleep(stall_s)
    assert rig.fake.connected != drops


def test_a_stall_ends_a_precharge(switched):
    rig = switched(400)
    rig.fake.short_bus(0.01)
    while "precharge" not in rig.fake.closed:
        rig.run(0)
    rig.clock.sleep(0.8)
    assert rig.fake.closed == ()


def test_after_a_lapsed_lease_they_close_only_through_a_precharge(switched):
    rig = switched(fake={"bleed_ohm": 4000}).close()
    rig.clock.skip(1.5)
    assert rig.run(2).faults == ("contactor_dropped",)
    assert rig.fake.closed == ()
    assert rig.run(15).contactors == "closed"
    assert len(rig.moves("precharge", True)) == 2
    assert rig.moves("positive", True)[1].current_a < 150


def test_lost_coil_lines_stop_the_heartbeat_and_give_no_false_word(switched):
    rig = switched().close()
    rig.outputs.faults.inject("unplugged", count=None)
    last = rig.run(2)
    assert (last.contactors, rig.fake.closed) == (None, ())
    assert rig.trip("contactor_link").action.startswith("not confirmed")
    assert "heartbeat" in last.warnings
    rig.outputs.faults.clear()
    assert rig.run(30).contactors == "closed"


DISTURBANCES = {
    "short": lambda rig: rig.fake.short_bus(0.3),
    "no short": lambda rig: rig.fake.short_bus(None),
    "interlock": lambda rig: rig.fake.interlock.write(not rig.fake.interlock.read()),
    "freeze": lambda rig: rig.clock.skip(1.1),
    "stall": lambda rig: rig.clock.sleep(2),
    "off": lambda rig: rig.supervisor.off(),
    "on": lambda rig: rig.supervisor.on(),
    "clear": lambda rig: rig.supervisor.clear(),
    "restart": Switched.restart,
}


@settings(max_examples=25)
@given(st.lists(st.tuples(st.sampled_from(list(DISTURBANCES)), st.sampled_from([0, 0.6, 1.6, 4]))))
def test_no_order_of_disturbances_burns_the_resistor_or_skips_the_precharge(steps):
    rig = Switched(retry_delay_s=1, precharge_ohm=100, precharge_j=2000, fake={"make_a": 1e4})
    try:
        for name, wait_s in steps:
            DISTURBANCES[name](rig)
            assert rig.run(wait_s).contactors != "open" or not rig.fake.connected or not wait_s
    finally:
        rig.end(SystemExit)
    assert (rig.fake.resistor_burnt, rig.fake.closed) == (False, ())
    closings = [move.name for move in rig.fake.history if move.closed]
    assert all(closings[n - 1] == "precharge" for n, c in enumerate(closings) if c == "positive")


def test_with_fets_a_fault_of_one_direction_leaves_them_closed(switched):
    rig = switched(soc=0.6, sensors=(), precharge_ohm=100).close()
    rig.pack.hold_temperature(-5)
    rig.fake.set_load(10)
    last = rig.run(10)
    assert (last.faults, last.contactors) == (("charge_cold",), "closed")


def test_they_back_up_a_stuck_fet(switched):
    rig = switched(soc=0.6, sensors=()).close()
    rig.pack.stick_fets(charge=True, discharge=True)
    rig.fake.set_load(-5)
    rig.pack.hold_temperature(-5)
    assert "fet_stuck" in rig.run(10).latched
    assert rig.pack.current_a == 0


@pytest.mark.parametrize("sensors", [(), ("bus_voltage",)])
def test_the_discharge_fet_never_closes_onto_a_drained_bus(switched, sensors):
    rig = switched(soc=0.6, sensors=sensors, fake={"bleed_ohm": 4000}).close()
    rig.supervisor.off("discharge")
    rig.fake.set_load(1)
    assert rig.run(3).contactors == "closed"
    rig.fake.set_load(0)
    rig.supervisor.on()
    last = rig.run(8)
    assert (last.contactors, last.discharge_fet, last.faults) == ("closed", True, ())
    assert len(rig.moves("precharge", True)) == 2


def test_an_empty_pack_with_fets_can_be_charged_from_a_cold_start(switched):
    rig = switched(soc=-0.012, sensors=("bus_voltage",))
    assert rig.run(10).contactors == "closed", rig.seen[-1].reasons
    assert not rig.seen[-1].discharge_fet
    rig.fake.set_load(-1)
    assert rig.run(2).current_a == pytest.approx(1, abs=0.1)


def test_one_stuck_i2c_call_drops_nothing_and_a_dead_bus_does(switched):
    rig = switched(soc=0.6, sensors=(), fake={"watchdog_s": 3}).close()
    faults = rig.board.i2c.faults
    stalls = iter([1.0])
    faults.before_operation = lambda: rig.clock.sleep(next(stalls, 0))
    assert (rig.run(5).faults, len(rig.fake.history)) == ((), 4)
    faults.inject("unplugged", count=None)
    last = rig.run(1.6)
    assert (last.contactors, "heartbeat" in last.reasons) == ("open", True)
    faults.clear()


def test_the_heartbeat_changes_once_a_cycle_even_through_a_fault_that_was_acted_on(switched):
    rig = switched(295)
    assert rig.run(10).faults == ("battery_undervoltage",)
    assert len(rig.fake.heartbeat.history) - 1 == len(rig.seen)


def test_with_nothing_to_open_a_fault_is_an_alarm_and_stops_the_heartbeat():
    clock = VirtualClock()
    pin = FakePin(clock)
    probes = [
        Probe("a", "v", lambda: 742.0, role=Role.VOLTAGE),
        Probe("b", "a", lambda: -1100.0, role=Role.CURRENT),
    ]
    with Supervisor(clock, probes=probes, battery=BatteryLimits(**LIMITS), heartbeat=pin) as bms:
        seen = list(bms.cycles(4))
        with pytest.raises(ConfigError, match="no FET or contactor"):
            bms.off()
    assert set(seen[-1].faults) == {"battery_overvoltage", "overcurrent", "discharge_current"}
    assert {e.action for each in seen for e in each.events if e.kind == "trip"} == {"alarm only"}
    assert (advised(seen[-1]), seen[-1].latched) == ((0, 0), ())
    assert pin.history[-1][0] < 0.3


def test_a_charger_that_obeys_late_fills_the_battery_without_a_trip(switched):
    rig = switched(405, fake={"battery_ohm": 0.2}).close()
    asked_a, rest_v = [0.0] * 10, 405.0
    for snapshot in rig.supervisor.cycles(120):
        asked_a.append(snapshot.limits.charge.current_a)
        rest_v += asked_a[-10] * 0.2 / 50
        rig.fake.set_battery(rest_v)
        rig.fake.set_load(-asked_a[-10])
        assert snapshot.faults == ()
    assert rest_v == pytest.approx(snapshot.charge_limit_v, abs=1)


def test_a_voltage_limit_also_holds_beside_a_cell_monitor(switched):
    rig = switched(soc=0.9, sensors=(), limits={"battery_max_v": 39}).close()
    last = rig.run(1)
    assert (last.faults, last.charge_fet) == (("battery_overvoltage",), False)
    assert last.charge_limit_v < 39


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: BatteryLimits(battery_max_v=300, battery_min_v=420), "below battery_max_v"),
        (lambda: BatteryLimits(charge_current_a=float("nan")), "above 0"),
        (lambda: ContactorSettings(precharge_j=100), "needs precharge_ohm"),
        (lambda: ContactorSettings(precharge_s=0.1), "from 0.5"),
        (lambda: Supervisor(VirtualClock(), battery=BatteryLimits(**LIMITS)), "no reading"),
    ],
)
def test_settings_that_would_protect_nothing_are_refused(make, said):
    with pytest.raises(ConfigError, match=said):
        make()
