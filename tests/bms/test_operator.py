"""What a person can ask of a running supervisor."""

import json

import pytest

from packhal.bms.charging import ChargeStop, ChargingSettings
from packhal.bms.gauge import ChargeState
from packhal.bms.protection import Limits
from packhal.bms.supervisor import Supervisor
from packhal.hal import ConfigError, PackhalError
from support.supervised import Supervised, serving

CLOSED, OPEN = (True, True), (False, False)
DAY_S = 86400


@pytest.mark.parametrize(
    ("direction", "fets", "action"),
    [
        (None, OPEN, "both FETs opened"),
        ("charge", (False, True), "charge FET opened"),
        ("discharge", (True, False), "discharge FET opened"),
    ],
)
def test_off_outlives_a_restart_and_is_no_fault(direction, fets, action):
    rig = serving()
    rig.supervisor.off(direction)
    assert (rig.run(0.2).faults, rig.fets) == ((), fets)
    assert rig.logged("info", "operator")[0].action == action
    rig.restart(json.loads(json.dumps(rig.supervisor.save())))
    last = rig.run(6)
    assert (rig.fets, "switched off" in last.reasons.values()) == (fets, True)
    assert last.cells_v is not None
    rig.supervisor.on()
    assert (rig.run(0.4).reasons, rig.fets) == ({}, CLOSED)


def test_a_load_is_not_left_on_the_diode_while_the_charge_is_off():
    rig = serving()
    rig.supervisor.off("charge")
    rig.pack.set_load(30)
    assert (rig.run(2).limits.charge.current_a, rig.fets) == (0, CLOSED)


def test_on_never_overrides_protection():
    rig = serving()
    rig.supervisor.off()
    rig.pack.hold_temperature(50)
    rig.run(2.4)
    rig.supervisor.on()
    assert not any(rig.watch(5, lambda: rig.pack.charge_fet))


def test_what_cannot_be_done_is_refused(virtual_clock):
    bare = Supervisor(virtual_clock)
    for ask in (bare.off, lambda: bare.set_soc(0.5), lambda: bare.reload(Limits.preset("nmc"))):
        with pytest.raises(ConfigError, match="this rig has no"):
            ask()
    with pytest.raises(ConfigError, match="direction"):
        bare.on("sideways")
    with pytest.raises(ConfigError, match="switched off"):
        bare.restore({"version": 1, "faults": {}, "off": 3})


def test_reload_reaches_the_chip_and_the_table_without_dropping_the_load():
    rig = serving()
    rig.pack.set_load(20)
    rig.supervisor.reload(Limits.preset("nmc", overcurrent_a=100, discharge_current_a=25))
    assert set(rig.watch(3, lambda: rig.pack.current_a)) == {-20}
    assert rig.seen[-1].limits.discharge.current_a == 22.5
    rig.pack.set_load(110)
    rig.clock.sleep(0.05)
    assert rig.pack.current_a == 0


@pytest.mark.parametrize(
    "limits", [Limits.preset("lfp"), Limits.preset("nmc", short_circuit_a=900)]
)
def test_limits_that_cannot_be_taken_change_nothing(limits):
    rig = serving()
    registers = rig.chip.registers[6:11]
    with pytest.raises(ConfigError):
        rig.supervisor.reload(limits)
    assert (rig.run(2).faults, rig.fets, rig.chip.registers[6:11]) == ((), CLOSED, registers)


def test_a_reload_that_does_not_reach_the_chip_leaves_the_old_limits():
    rig = serving()
    rig.faults.inject("nack", count=3)
    with pytest.raises(PackhalError):
        rig.supervisor.reload(Limits.preset("nmc", charge_max_c=30, overcurrent_a=100))
    rig.pack.hold_temperature(35)
    rig.supervisor.off()
    rig.run(1)
    rig.supervisor.on()
    assert (rig.run(6).faults, rig.fets, rig.logged("trip")) == ((), CLOSED, [])


def test_the_gauge_can_be_told_the_charge():
    rig = serving()
    rig.supervisor.set_soc(0.42)
    assert rig.run(1).charge.soc == pytest.approx(0.42, abs=0.005)
    assert "42 %" in rig.logged("info", "gauge")[0].message


@pytest.mark.parametrize("obeys", [True, False])
def test_stop_at_is_an_ordinary_state(obeys):
    rig = Supervised(soc=0.765, charging=ChargingSettings(stop_at=0.8))
    last = rig.run(4)
    rig.supervisor.set_soc(0.765)
    for _ in range(50):
        amps = last.limits.charge.current_a if obeys else 8
        rig.pack.connect_charger(amps, 42) if amps else rig.pack.disconnect_charger()
        last = rig.hasten(6, step_s=0.5)
    assert 0.795 < sum(rig.pack.socs) / 10 < 0.81
    assert (last.limits.charge.reason, rig.pack.current_a, rig.fets[0]) == ("stop_at", 0, obeys)
    assert {event.kind for event in rig.events} == {"info"}
    rig.supervisor.set_soc(0.76)
    assert rig.run(2).charge_fet


@pytest.mark.parametrize(("days", "cycles"), [(15, 0), (1, 21)])
@pytest.mark.parametrize("reached", [True, False])
def test_a_full_charge_is_let_through_now_and_then(days, cycles, reached):
    earlier = ChargeStop(ChargingSettings(stop_at=0.8), 0.1)
    for time_s in (0, days * DAY_S - 2 * DAY_S * (days > 2)):
        earlier.update(time_s, ChargeState(soc=0.8), 0, at_top=False)
    assert earlier.stopped
    stop = ChargeStop(earlier.settings, 0.1)
    stop.restore(json.loads(json.dumps(earlier.save())))
    stop.update(0, ChargeState(soc=0.8), 0, at_top=False)
    assert "full" in stop.update(2 * DAY_S, ChargeState(soc=0.8, cycles=cycles), 0, at_top=False)
    stopped = []
    for hour in range(1, 80):
        charge = ChargeState(soc=0.95, cycles=cycles)
        stop.update(2 * DAY_S + 3600 * hour, charge, 0, at_top=reached and hour == 5)
        stopped.append(stop.stopped)
    assert stopped.index(True) == (6 if reached else 72)


@pytest.mark.parametrize("settings", [{"stop_at": 80}, {"full_every_days": 0}])
def test_senseless_charging_settings_are_refused(settings):
    with pytest.raises(ConfigError, match=next(iter(settings))):
        ChargingSettings(**settings)
