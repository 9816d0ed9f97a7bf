"""Contactors, limits and the heartbeat through the commands, on rig files that `init` wrote."""

import json
from contextlib import contextmanager
from functools import partial
from unittest import mock

import pytest

from packhal.bms.supervisor import Supervisor
from packhal.fakes.clock import VirtualClock
from packhal.fakes.contactors import FakeContactors
from packhal.fakes.ftdi import FakeAdapter, FakeUsb
from packhal.fakes.tipd201 import FakeTIPD201
from packhal.hal.trace import Replay
from packhal.tools.rig import open_rig
from packhal.tools.rig.loading import load_rig
from support.runs import record_run
from support.wired_rigs import ALL_BOARDS, edit_rig

FAST = ("--json", "--speed", "max")
BUS = """
[ads7950]
spi = "simulated"
[ads7950.channels.bus]
input = 0
scale = 250
role = "bus_voltage"
"""


@pytest.fixture
def init(packhal, tmp_path):
    def write(host, *boards, limits=False, more=""):
        path = tmp_path / "rig.toml"
        choices = [word for board in boards for word in ("--board", board)]
        assert packhal("init", path, "--host", host, "--contactors", "--heartbeat", *choices)
        text = path.read_text(encoding="utf-8").replace("# battery_ratio =", "battery_ratio = 200")
        for key in ("[limits]", "battery_m", "charge_current", "discharge_current") * limits:
            text = text.replace(f"\n# {key}", f"\n{key}")
        text = text.replace("[tipd201]", "[tipd201]\naverages = 2")
        path.write_text(text + more, encoding="utf-8")
        return path

    return write


@pytest.mark.parametrize("host", ["pi", "ftdi"])
def test_init_gives_pins_that_clash_with_no_board(init, host):
    connections = load_rig(init(host, *ALL_BOARDS)).settings.connections
    ours = {at for key, at in connections.items() if key.startswith(("contactors", "heartbeat"))}
    assert len(ours) == 6
    if host == "pi":
        buses = {2, 3, 7, 8, 9, 10, 11, 14, 15, 18, 19, 20, 21, 27}
        assert not {int(at.pin) for at in ours} & buses
    else:
        others = {at.device for at in connections.values() if at not in ours}
        assert not {at.device for at in ours} & others


@pytest.mark.parametrize(
    ("boards", "more"),
    [(["tipd201", "tida03050"], BUS), (["tida00449"], "")],
    ids=["high voltage", "FETs"],
)
def test_a_simulated_rig_precharges_serves_and_stops_in_order(packhal, init, boards, more):
    rig = init("simulated", *boards, limits=True, more=more + "[simulation]\ncurrent_a = -20\n")
    doctor = packhal("doctor", rig)
    assert (doctor.status, "bus_voltage" in doctor.out) == (0, not more)
    assert packhal("read", rig, "--json").records[0]["contacts"] == {
        "positive": False,
        "interlock": True,
    }
    assert packhal("safe", rig, "--json").records[0]["contactors_open"]
    seen = packhal("run", rig, "--for", 10, *FAST).records
    states = [record["contactors"] for record in seen]
    assert [*dict.fromkeys(states), states[-1]] == ["open", "precharging", "closed", "open"]
    assert not any(record["faults"] for record in seen)
    stop = [record["discharge_limit_reason"] for record in seen].index("stopping")
    assert seen[stop - 1]["current_a"] == pytest.approx(-20, abs=1)
    assert (seen[stop]["contactors"], seen[stop]["discharge_limit_a"]) == ("closed", 0)
    assert [e for record in seen for e in record["events"] if e["kind"] == "warning"] == []


def test_an_inverter_stops_before_the_contactors_open(packhal, tmp_path):
    rig = tmp_path / "rig.toml"
    packhal("init", rig, "--host", "simulated", "--contactors", "--inverter", "pylontech")
    with rig.open("a", encoding="utf-8") as stream:
        stream.write("[simulation]\ncurrent_a = -8\n")
    seen = packhal("run", rig, "--for", 14, *FAST).records
    assert not any(record["faults"] for record in seen)
    closed_a = [record["current_a"] for record in seen if record["contactors"] == "closed"]
    assert min(closed_a) == pytest.approx(-8, abs=0.5)
    assert (seen[-1]["contactors"], seen[-1]["current_a"] > -2) == ("open", True)


def test_a_pack_behind_firmware_needs_its_current_to_close(packhal, init):
    rig = init("simulated", "tida00449_uart")
    assert (
        "coulombs_per_count"
        in packhal("run", rig, "--for", 3, *FAST).records[-2]["reasons"]["contactors"]
    )
    edit_rig(rig, "[tida00449_uart]", "[tida00449_uart]\ncoulombs_per_count = 0.00422")
    assert packhal("run", rig, "--for", 9, *FAST).records[44]["contactors"] == "closed"


def test_a_minimal_table_closes_and_is_steered_to_a_safer_one(packhal, tmp_path):
    rig = tmp_path / "rig.toml"
    coils = "".join(f'{coil} = "simulated"\n' for coil in ("positive", "negative", "precharge"))
    rig.write_text(f'version = 1\n[tida03050]\nspi = "simulated"\n[contactors]\n{coils}')
    doctor, run = packhal("doctor", rig), packhal("run", rig, "--for", 4, *FAST)
    assert (doctor.status, run.records[20]["contactors"]) == (0, "closed")
    for said in (doctor.out, str(run.records[0]["events"])):
        assert all(key in said for key in ("feedback", "bus_voltage", "precharge_j", "[limits]"))
    assert (run.records[-1]["energy_in_wh"], run.records[-1]["energy_out_wh"]) == (None, None)


def test_limits_alone_raise_alarms(packhal, tmp_path):
    rig = tmp_path / "rig.toml"
    packhal("init", rig, "--host", "simulated", "--board", "tipd201", "--board", "tida03050")
    with rig.open("a", encoding="utf-8") as stream:
        stream.write("[limits]\nbattery_max_v = 420\ndischarge_current_a = 300\n")
        stream.write("[simulation]\ncurrent_a = -1100\nbattery_v = 700\n")
    last = packhal("run", rig, "--for", 2, *FAST).records[-1]
    assert (last["faults"], last["contactors"]) == (["battery_overvoltage", "overcurrent"], None)


def test_a_rippling_load_is_no_mismatch_of_two_current_sensors(packhal, tmp_path):
    rig = tmp_path / "rig.toml"
    packhal("init", rig, "--host", "simulated", "--board", "tida00449", "--board", "tida03050")
    with open_rig(rig) as opened, opened.supervisor() as supervisor:
        for step in range(120):
            change = partial(opened.simulation.pack.set_load, (40, 5)[step % 2])
            opened.clock.call_at(4 + 0.0501 * step, change)
        assert not any(each.faults or each.warnings for each in supervisor.cycles(9))


def test_the_demo_precharges_and_opens_on_its_leak():
    _, records = record_run("demo-hv", 17)
    assert all(record.contactors == "open" for record in records if record.insulation is None)
    assert [*dict.fromkeys(r.contactors for r in records)] == ["open", "precharging", "closed"]
    assert (records[84].faults, records[84].contactors) == (("insulation_low",), "open")


@pytest.mark.parametrize(("battery_v", "leak_ohm"), [(400, 20e3), (5, 1e7)], ids=["low", "unknown"])
def test_insulation_that_is_low_or_unknown_forbids_closing(packhal, init, battery_v, leak_ohm):
    truth = f"[simulation]\nbattery_v = {battery_v}\nr_pos_ohm = {leak_ohm}\n"
    seen = packhal("run", init("simulated", "tida01513", more=truth), "--for", 8, *FAST).records
    assert {record["contactors"] for record in seen} == {"open"}
    assert "insulation" in seen[39]["reasons"]["contactors"]


def test_by_default_a_leak_leaves_a_closed_pack_closed(init):
    def leak_later(simulation):
        simulation.clock.call_at(9, lambda: setattr(simulation.tida01513, "r_pos_ohm", 20e3))

    _, records = record_run(init("simulated", "tida01513"), 14, leak_later)
    assert (records[69].faults, records[69].contactors) == (("insulation_low",), "closed")


def test_a_trace_of_a_closing_replays(init, tmp_path):
    rig, trace = init("simulated", "tipd201"), tmp_path / "trace"

    def states(opened):
        with opened.supervisor() as supervisor:
            return [snapshot.contactors for snapshot in supervisor.cycles(5)]

    with open_rig(rig, trace=trace) as opened:
        recorded = states(opened)
    with Replay(trace) as replay, open_rig(rig, replay=replay) as opened:
        assert states(opened) == recorded
    assert recorded[-1] == "closed"


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ("[limits]\novervoltage_v = 4.2", "overvoltage_v needs a cell monitor"),
        ("[limits]\nbattery_max_v = 420", 'the role "voltage"'),
        ("[limits]\nbattery_max_v = 300\nbattery_min_v = 420", "below battery_max_v"),
        ('[contactors]\nnegative = "simulated"', "positive"),
        ('[contactors]\npositive = "GPIO17"', "wholly simulated"),
        ('[contactors]\npositive = "simulated"\nprecharge_s = 0', "above 0"),
        ('[contactors]\npositive = "simulated"\nnegative_feedback = "simulated"', "coil too"),
        (
            '[limits]\nbattery_max_v = 420\n[contactors]\npositive = "simulated"\n'
            'precharge = "simulated"\nprecharge_ohm = 50\nprecharge_j = 500',
            "rated for 2971 J",
        ),
    ],
)
def test_a_bad_table_is_refused(packhal, tmp_path, table, said):
    rig = tmp_path / "rig.toml"
    rig.write_text(f'version = 1\n[tida03050]\nspi = "simulated"\n{table}\n', encoding="utf-8")
    outcome = packhal("run", rig, "--for", 1, *FAST)
    assert (outcome.status, said in outcome.err) == (2, True), outcome.err


@contextmanager
def on_ftdi():
    """A TIPD201 and contactors, wired as `init` has them."""
    clock = VirtualClock()
    fake = FakeContactors(clock, 380.0, active_low=True)
    board = FakeTIPD201(clock, current_a=fake.current_a, battery_v=fake.battery_v)
    sensing, switching = FakeAdapter(clock, "232h"), FakeAdapter(clock, "2232h", serial="B")
    sensing.port().connect_spi(board.adc)
    for name, pin in zip(fake.coils, ("D5", "D6", "D7"), strict=True):
        switching.port().connect_output(pin, fake.coils[name])
    switching.port().stick("D3", False)
    fake.feedback.watch(lambda closed: switching.port().stick("D1", False if closed else None))
    switching.port(2).connect_output("D5", fake.heartbeat)
    with (
        FakeUsb(sensing, switching),
        mock.patch("packhal.tools.rig.opening.SystemClock", return_value=clock),
    ):
        yield clock, fake, switching


def test_on_ftdi_looking_moves_nothing_even_with_a_wrong_polarity(packhal, init):
    rig = init("ftdi", "tipd201")
    # Training the TIPD201's link is slow, and no concern of the contactors'.
    untrained = mock.patch("packhal.tools.boards.tipd201.BOARD.checks", return_value=[])
    with on_ftdi() as (_, fake, _), untrained:
        assert [packhal(word, rig).status for word in ("doctor", "read", "safe")] == [0, 0, 0]
        edit_rig(rig, "active_low = true", "active_low = false\npulled_down = true")
        for args in (("doctor",), ("read",), ("safe",), ("run", "--for", 3)):
            outcome = packhal(*args, rig)
            assert (outcome.status > 0, "active_low" in outcome.out + outcome.err) == (True, True)
        assert (list(fake.history), len(fake.heartbeat.history)) == ([], 2)


@pytest.mark.parametrize(("end", "within_s"), [("killed", 1.15), ("frozen", 1.15), ("hung", 3.2)])
def test_on_ftdi_they_open_after_a_kill_and_a_hang(packhal, init, record_property, end, within_s):
    rig, end_s, cycle = init("ftdi", "tipd201"), 7.05, Supervisor.cycle
    edit_rig(rig, "# precharge_ohm =", "precharge_ohm = 100")
    with on_ftdi() as (clock, fake, adapter):

        def stand_still():
            if end_s <= clock.now() < 11:
                clock.sleep(11 - clock.now())

        def dead(kind):
            if clock.now() >= end_s:
                raise OSError("a dead process makes no more transfers")

        def hung(supervisor):
            stand_still()
            return cycle(supervisor)

        adapter.before_transfer = {"killed": dead, "frozen": lambda _: stand_still()}.get(end)
        with mock.patch.object(Supervisor, "cycle", hung if end == "hung" else cycle):
            out = packhal("run", rig, "--json", "--for", 12).out
    closing, opening = list(fake.history)[:4], list(fake.history)[4:]
    assert [move.closed for move in closing] == [True, True, True, False]
    assert closing[2].current_a < 50
    assert [move.closed for move in opening] == [False, False]
    record_property("open_s", round(opening[-1].time_s - end_s, 3))
    assert 0 < opening[-1].time_s - end_s < within_s
    assert not [at_s for at_s, _ in fake.heartbeat.history if end_s + 0.01 < at_s < 11]
    assert "contactor_" in json.loads(out.splitlines()[-1])["faults"][0]
