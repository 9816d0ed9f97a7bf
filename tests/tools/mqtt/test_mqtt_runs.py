"""`packhal run` against a real Mosquitto."""

import json
import re
import subprocess
import sys
from datetime import datetime
from types import SimpleNamespace

import jinja2
import pytest
from jinja2.sandbox import ImmutableSandboxedEnvironment

from packhal.tools.mqtt.messages import Messages
from packhal.tools.rig.mqtt_table import MqttTable
from support.mosquitto import HOST
from support.runs import ALL_BOARDS, record_run, simulated_rig, unplug_at_3_s
from support.waiting import wait_until

_JINJA = ImmutableSandboxedEnvironment(undefined=jinja2.StrictUndefined)


def _rig(folder, broker, boards=("tida00449",), name="shed", more=""):
    table = f'[mqtt]\nhost = "{HOST}"\nport = {broker.port}\n{more}'
    return simulated_rig(folder, boards, top=f'name = "{name}"', tables=table)


def _render(config, message):
    return _JINJA.from_string(config["value_template"]).render(value_json=message)


def _key(config):
    return config["unique_id"].rpartition(":")[2]


@pytest.fixture
def run(packhal, broker, tmp_path):
    def run(*settings, seconds=2, **more):
        listener = broker.start().listen()
        rig = _rig(tmp_path, broker, *settings, **more)
        outcome = packhal("run", rig, "--json", "--for", seconds, "--speed", "max")
        assert outcome.status == 0, outcome.err
        wait_until(lambda: "offline" in listener.texts("/availability"))
        return SimpleNamespace(records=outcome.records, listener=listener)

    return run


@pytest.mark.slow
def test_a_run_publishes_its_last_state_and_all_events_and_signs_off(run, broker):
    done = run()
    state = done.listener.records("packhal/simulated-shed/state")[-1]
    last = done.records[-1]
    assert {key: state.get(key) for key in last} == last | {"events": None}
    assert (state["name"], state["simulated"], state["version"]) == ("shed", True, 1)
    told = [event["message"] for event in done.listener.records("packhal/simulated-shed/event")]
    printed = [event["message"] for record in done.records for event in record["events"]]
    assert told[: len(printed)] == printed
    assert "stopped in the safe state: the time is up" in told[len(printed) :]
    assert done.listener.texts("/availability") == ["online", "offline"]
    latecomer = broker.listen()
    assert wait_until(lambda: latecomer.texts("/availability")) == ["offline"]
    wait_until(lambda: latecomer.texts("/soc/config"))
    assert not latecomer.texts("/state")


@pytest.mark.slow
def test_discovery_templates_render_against_what_is_published(run):
    listener = run(ALL_BOARDS, seconds=5, name="shed/#+ {{ 7*7 }}").listener
    state, event = listener.records("/state")[-1], listener.records("/event")[-1]
    configs = {_key(config): config for config in listener.records("/config")}
    topics = {message.topic for message in listener.heard}
    assert all(re.fullmatch(r"[\w-]+(/[\w-]+){2}((/[\w-]+){2})?", topic) for topic in topics)
    del configs["last_trip"], configs["last_trip_time"]
    for config in configs.values():
        assert {config["state_topic"], config["availability_topic"]} <= topics
        assert config["device"]["name"] == "shed/#+ {{ 7*7 }} (simulated)"
        assert "command_topic" not in config
    told = json.loads(_render(configs.pop("event"), event))
    assert told == event | {"event_type": "info"}
    shown = {key: _render(config, state) for key, config in configs.items()}
    assert [float(shown[f"cell_{n}_v"]) for n in range(1, 11)] == state["cells_v"]
    assert float(shown["soc"]) == pytest.approx(100 * state["soc"], abs=0.05)
    assert float(shown["temperature_2_c"]) == pytest.approx(25, abs=1)
    assert float(shown["tipd201_battery_v"]) == pytest.approx(state["pack_v"], abs=1.5)
    assert float(shown["ohm_per_volt"]) == pytest.approx(25e3, rel=0.2)
    words = [shown[key] for key in ("charge_fet", "faults", "fault_names", "insulation")]
    assert configs["energy_in_wh"]["state_class"] == "total_increasing"
    assert configs["energy_out_wh"]["device_class"] == "energy"
    assert words == ["ON", "OFF", "no fault", "ok"]
    for key, config in configs.items():
        if "state_class" in config:
            assert float(shown[key]) > -1e3


def test_missing_readings_render_as_unknown_and_never_as_zero(tmp_path):
    info, records = record_run(simulated_rig(tmp_path, ALL_BOARDS), 7.5, unplug_at_3_s)
    messages = Messages(info, MqttTable(host=HOST))
    announced = set()
    configs = [json.loads(m.payload) for r in records for m in messages.discovery(r, announced)]
    assert len(configs) == len({config["unique_id"] for config in configs})
    unplugged = next(record for record in records if record.time_s > 6.5)
    state = json.loads(messages.state(unplugged, 0.0).payload)
    shown = {_key(c): _render(c, state) for c in configs if c["state_topic"].endswith("state")}
    unknown = ["cell_1_v", "temperature_1_c", "pack_v", "current_a", "power_w", "charge_fet"]
    unknown += ["tida03050_current_a", "r_pos_ohm"]
    assert {shown[key] for key in unknown} == {"None"}
    assert (shown["faults"], shown["insulation"]) == ("ON", "unknown")
    assert "link" in shown["fault_names"]


@pytest.mark.slow
def test_the_last_trip_outlives_a_restart_and_renders(packhal, broker, tmp_path):
    store = tmp_path / "s.db"
    record_run(
        simulated_rig(tmp_path, top='name = "shed"'),
        4,
        lambda s: s.clock.call_at(3, s.pack.short),
        store,
    )
    listener = broker.start().listen()
    packhal("run", _rig(tmp_path, broker), "--for", 1, "--speed", "max", "--store", store)
    (trip,) = wait_until(lambda: listener.records("/last_trip"))
    configs = {_key(config): config for config in listener.records("/config")}
    assert _render(configs["last_trip"], trip) == "short_circuit"
    when = datetime.fromisoformat(_render(configs["last_trip_time"], trip))
    assert (when.timestamp(), bool(when.tzinfo)) == (pytest.approx(trip["unix_s"], abs=0.01), True)


@pytest.mark.slow
def test_a_rig_without_cells_announces_none_and_a_prefix_is_kept(run):
    listener = run(("tida01513",), more='topic_prefix = "site/a"').listener
    keys = {_key(config) for config in listener.records("/config")}
    assert "insulation" in keys
    assert not keys & {"soc", "cell_1_v", "charge_fet", "current_a"}
    assert listener.texts("site/a/simulated-shed/state")


@pytest.mark.slow
def test_discovery_can_be_turned_off(run):
    listener = run(more="discovery = false").listener
    assert {message.topic.partition("/")[0] for message in listener.heard} == {"packhal"}


@pytest.mark.slow
def test_a_killed_run_is_marked_offline_by_its_last_will(broker, tmp_path):
    listener = broker.start().listen()
    program = "from packhal.tools.cli import main; main()"
    command = [sys.executable, "-c", program, "run", _rig(tmp_path, broker)]
    with subprocess.Popen([*command, "--store", tmp_path / "s.db"], stdout=subprocess.PIPE) as run:
        try:
            wait_until(lambda: listener.texts("/state"))
            assert listener.texts("/availability") == ["online"]
        finally:
            run.kill()
    wait_until(lambda: listener.texts("/availability") == ["online", "offline"])
    latecomer = broker.listen()
    assert wait_until(lambda: latecomer.texts("/availability")) == ["offline"]


@pytest.mark.slow
def test_a_broker_that_is_down_is_a_warning_and_the_run_goes_on(packhal, broker, tmp_path):
    outcome = packhal("run", _rig(tmp_path, broker), "--json", "--for", 5, "--speed", 10)
    assert outcome.status == 0
    assert outcome.records[-1]["charge_fet"]
    assert outcome.err.count("cannot be reached (Connection refused)") == 1
