"""The publisher against a real Mosquitto that restarts, stalls and refuses."""

import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from packhal.tools.mqtt.broker import load_broker
from packhal.tools.mqtt.publisher import MAX_EVENTS, Publisher, Timing
from packhal.tools.rig.mqtt_table import MqttTable
from support.mosquitto import HOST, make_certificate
from support.runs import event
from support.system import require_program
from support.waiting import PATIENCE_S, wait_until

pytestmark = pytest.mark.slow

QUICK = Timing(
    first_retry_s=0.05,
    longest_retry_s=0.1,
    steady_s=0.1,
    birth_delay_s=0.05,
    subscribe_s=0,
    close_s=PATIENCE_S,
)


class Pack:
    def __init__(self, info, record, table, folder, timing, earlier_trip=None):
        self.reports = []
        self.record = record
        self.publisher = Publisher(
            info,
            table,
            load_broker(table, folder.joinpath),
            lambda _cause, message, _kind: self.reports.append(message),
            lambda: earlier_trip,
            timing,
        )

    def put(self, *messages, **fields):
        self.publisher.put(
            replace(self.record, events=[event(text) for text in messages], **fields)
        )

    def reported(self, part):
        return [message for message in self.reports if part in message]


@pytest.fixture
def pack(demo, broker, tmp_path):
    made = []

    def pack(timing=QUICK, info=demo[0], record=demo[1], earlier_trip=None, **settings):
        table = MqttTable(**{"host": HOST, "port": broker.port, "interval_s": 0.2} | settings)
        made.append(Pack(info, record, table, tmp_path, timing, earlier_trip))
        made[-1].put()
        return made[-1]

    yield pack
    with ThreadPoolExecutor(50) as pool:
        list(pool.map(lambda each: each.publisher.close([]), made))


def _messages(listener):
    return [told["message"] for told in listener.records("/event")]


def test_home_assistants_birth_brings_discovery_again_and_other_words_do_not(broker, pack):
    listener = broker.start().listen()
    one = pack()
    wait_until(lambda: listener.texts("/state"))
    configs = listener.texts("/config")
    listener.client.publish("homeassistant/status", "offline")
    wait_until(lambda: one.put() or len(listener.texts("/state")) > 2)
    assert listener.texts("/config") == configs
    listener.client.publish("homeassistant/status", "online")
    wait_until(lambda: one.put() or listener.texts("/config") == 2 * configs)


def test_discovery_comes_first_and_events_wait_for_home_assistant_to_subscribe(broker, pack):
    listener = broker.start().listen()
    began_s = time.monotonic()
    one = pack(replace(QUICK, subscribe_s=0.3))
    one.put("early")
    wait_until(lambda: _messages(listener))
    (told,) = [m for m in listener.heard if m.topic.endswith("/event")]
    assert told.timestamp - began_s > 0.3
    assert max(m.timestamp for m in listener.heard if m.topic.endswith("/config")) < told.timestamp


def test_a_trip_during_a_restart_of_the_broker_reaches_a_home_assistant_that_is_back_late(
    broker, pack
):
    broker.start()
    one = pack()
    wait_until(lambda: one.reported("publishing"))
    broker.kill()
    wait_until(lambda: one.reported("cannot be reached"))
    one.put("tripped")
    broker.start()
    wait_until(lambda: len(one.reported("publishing")) == 2 and not one.publisher._in_flight)
    home = broker.listen()
    assert wait_until(lambda: home.records("/last_trip"))[0]["message"] == "tripped"
    assert _messages(home) == []
    home.client.publish("homeassistant/status", "online")
    wait_until(lambda: _messages(home) == ["tripped"])


def test_only_what_home_assistant_missed_is_repeated(broker, pack):
    home = broker.start().listen()
    one = pack()
    one.put("heard")
    wait_until(lambda: _messages(home))
    home.client.publish("homeassistant/status", "offline")
    wait_until(lambda: not one.publisher._unheard)
    one.put("missed")
    wait_until(lambda: len(_messages(home)) == 2)
    home.client.publish("homeassistant/status", "online")
    wait_until(lambda: len(_messages(home)) == 3)
    one.put("later")
    wait_until(lambda: "later" in _messages(home))
    assert _messages(home) == ["heard", "missed", "missed", "later"]


def test_an_earlier_runs_trip_is_retained_but_is_no_new_event(broker, pack):
    listener = broker.start().listen()
    pack(earlier_trip=event("yesterday"))
    wait_until(lambda: listener.texts("/state"))
    latecomer = broker.listen()
    assert wait_until(lambda: latecomer.records("/last_trip"))[0]["message"] == "yesterday"
    assert _messages(listener) == []


def test_an_event_brings_the_state_forward(broker, pack):
    listener = broker.start().listen()
    one = pack(interval_s=3600.0)
    wait_until(lambda: listener.texts("/state"))
    one.put(time_s=50.0)
    one.put("tripped", time_s=51.0)
    wait_until(lambda: len(listener.texts("/state")) > 1)
    assert [state["time_s"] for state in listener.records("/state")[1:]] == [51.0]


def test_after_a_restart_the_broker_gets_the_missed_events_and_only_the_newest_state(
    broker, pack, monkeypatch
):
    broker.start()
    one = pack()
    wait_until(lambda: one.reported("publishing"))
    broker.kill()
    wait_until(lambda: one.reported("cannot be reached"))
    for number in range(MAX_EVENTS + 50):
        one.put(str(number), time_s=float(number))
    listener = _restart_with_listener_first(broker, monkeypatch)
    wait_until(lambda: listener.texts("/state"))
    assert _messages(listener) == [str(number) for number in range(50, MAX_EVENTS + 50)]
    assert [state["time_s"] for state in listener.records("/state")] == [MAX_EVENTS + 49]
    assert listener.texts("/availability") == ["online"]
    assert listener.texts("/soc/config")
    assert len(one.reported("events were dropped")) == len(one.reported("cannot be reached")) == 1


def _hold_lookups(monkeypatch, port):
    """Makes the name lookup for `port` hang until it is released. Also gives who asked."""
    released, asked, look_up = threading.Event(), [], socket.getaddrinfo

    def slowly(host, wanted_port, *rest):
        if wanted_port == port:
            asked.append(host)
            released.wait(PATIENCE_S)
        return look_up(host, wanted_port, *rest)

    monkeypatch.setattr(socket, "getaddrinfo", slowly)
    return released, asked


def _restart_with_listener_first(broker, monkeypatch, packs=1):
    released, asked = _hold_lookups(monkeypatch, broker.port)
    wait_until(lambda: len(asked) == packs)
    listener = broker.start().listen()
    released.set()
    return listener


def test_a_lookup_that_hangs_holds_up_neither_put_nor_close(broker, pack, monkeypatch):
    listener = broker.start().listen()
    released, asked = _hold_lookups(monkeypatch, broker.port)
    one = pack(replace(QUICK, close_s=0.05))
    wait_until(lambda: asked)
    one.put("meanwhile")
    one.publisher.close([])
    assert not listener.heard
    released.set()
    wait_until(lambda: _messages(listener) == ["meanwhile"])


def test_events_sent_to_a_broker_that_stalls_are_sent_again(broker, pack, monkeypatch):
    broker.start()
    one = pack(replace(QUICK, answer_s=0.5))
    wait_until(lambda: one.reported("publishing"))
    broker.send_signal(signal.SIGSTOP)
    one.put("first", "second")
    wait_until(lambda: one.reported("stopped answering"))
    wait_until(lambda: one.reported("took the connection but does not answer"))
    broker.kill()
    listener = _restart_with_listener_first(broker, monkeypatch)
    wait_until(lambda: listener.texts("/state"))
    assert _messages(listener) == ["first", "second"]


def test_two_packs_of_one_name_are_told_so_once(broker, pack):
    listener = broker.start().listen()
    twins = [pack(replace(QUICK, steady_s=3600)) for _ in range(2)]
    wait_until(lambda: listener.texts("/availability").count("online") > 6)
    assert [len(twin.reported("two packs may have the same name")) for twin in twins] == [1, 1]


def test_a_run_that_never_began_leaves_the_broker_alone(broker, demo, tmp_path):
    table = MqttTable(host=HOST, port=broker.port)
    unstarted = Pack(*demo, table, tmp_path, QUICK)
    unstarted.publisher.close([])
    assert unstarted.reports == []


@pytest.mark.parametrize(("password", "report"), [("sésame", "publishing"), ("wrong!", "refuses")])
def test_the_password_is_checked_and_never_reported(
    broker, pack, tmp_path, monkeypatch, password, report
):
    users = tmp_path / "users"
    add_user = [require_program("mosquitto_passwd", "mosquitto"), "-b", "-c", users]
    subprocess.run([*add_user, "pack", "sésame"], check=True)
    listener = broker.start(f"password_file {users}").listen()
    monkeypatch.setenv("BROKER_PASSWORD", password)
    one = pack(username="pack", password_env="BROKER_PASSWORD")
    assert report in wait_until(lambda: one.reports)[0]
    one.publisher.close([])
    assert not one.reported(password)
    if report == "publishing":
        wait_until(lambda: listener.texts("/state"))


_TRUSTING = {"tls": True, "ca_file": "ca.crt"}
_KNOWN = {"cert_file": "pack.crt", "key_file": "pack.key"}


@pytest.mark.parametrize(
    ("address", "settings", "report"),
    [
        (HOST, _TRUSTING | _KNOWN, "publishing"),
        (HOST, _TRUSTING, "client certificate"),
        (HOST, {"tls": True} | _KNOWN, "certificate is not trusted"),
        ("127.0.0.2", _TRUSTING | _KNOWN, "IP address mismatch"),
        (HOST, {}, "check port, tls"),
    ],
)
def test_tls_checks_both_ends(broker, pack, tmp_path, address, settings, report):
    make_certificate(tmp_path, "ca")
    make_certificate(tmp_path, "broker", signer="ca", address=address)
    make_certificate(tmp_path, "pack", signer="ca")
    listener = broker.start(
        f"cafile {tmp_path / 'ca.crt'}",
        f"certfile {tmp_path / 'broker.crt'}",
        f"keyfile {tmp_path / 'broker.key'}",
        "require_certificate true",
        "allow_anonymous true",
    ).listen()
    one = pack(**settings)
    assert report in wait_until(lambda: one.reports)[0]
    if report == "publishing":
        wait_until(lambda: listener.texts("/state"))


def test_fifty_packs_share_a_broker_and_all_come_back_after_its_restart(
    broker, pack, demo, monkeypatch
):
    # Names that differ only in what a topic cannot hold.
    names = [f"rack{sign}{shelf}" for sign in "/+# -" for shelf in range(10)]
    records = {name: replace(demo[1], pack_v=30.0 + n) for n, name in enumerate(names)}
    listener = broker.start().listen()
    fleet = [
        pack(info=demo[0].model_copy(update={"name": name}), record=records[name]) for name in names
    ]
    for restart in (False, True):
        if restart:
            broker.kill()
            wait_until(lambda: all(one.reported("cannot be reached") for one in fleet))
            for one, name in zip(fleet, names, strict=True):
                one.put(f"from {name}")
            listener = _restart_with_listener_first(broker, monkeypatch, len(fleet))
        wait_until(lambda heard=listener: len(heard.texts("/state")) >= 50)
        heard = {state["name"]: state["pack_v"] for state in listener.records("/state")}
        assert heard == {name: record.pack_v for name, record in records.items()}
        assert len({m.topic for m in listener.heard if m.topic.endswith("/state")}) == 50
        assert listener.texts("/availability") == ["online"] * 50
        ids = [config["unique_id"] for config in listener.records("/config")]
        assert len(set(ids)) == len(ids) > 50 * 25
    assert sorted(_messages(listener)) == sorted(f"from {name}" for name in names)
