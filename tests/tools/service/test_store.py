import itertools
import sqlite3
import sys
import tempfile
import threading
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packhal.hal import ConfigError, PackhalError, UnavailableError
from packhal.tools.service import event_queue, store_connection, store_writer
from packhal.tools.store.database import DEFAULT_MAX_BYTES, Batch, Database
from packhal.tools.store.locating import default_store
from packhal.tools.store.reader import Span, StoreReader
from packhal.tools.store.retention import Sampler
from packhal.tools.store.rig_info import RigInfo
from packhal.tools.store.schema import STORED, Sample
from support.rigs import SIMULATED_PACK, write_rig
from support.runs import event
from support.service import latching_rig, serve, sql, stored_events, stored_times
from support.waiting import wait_until
from support.wired_rigs import init_rig, on_ftdi

VERSION_1 = Path(__file__).parents[2] / "data" / "store" / "version-1.sql"
LATCHED = ("short_circuit",)
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files and signals")


@pytest.fixture
def rig(tmp_path):
    return latching_rig(tmp_path)


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    monkeypatch.setattr(store_writer, "RETRY_S", 0.0)
    monkeypatch.setattr(store_connection, "_LOCK_PAUSE_S", 0.0)


def wait_for_trouble(wanted):
    return lambda run: wait_until(lambda: bool(run.service._store.trouble) == wanted)


def test_a_sample_a_second_is_kept_and_every_cycle_around_a_trip(store):
    run = serve("demo", store, 40.5)
    cycles_s = [record.time_s for record in run.records]
    kept_s = stored_times(store)
    assert [t for t in kept_s if t <= 20] == [t for t in cycles_s if t <= 20]
    assert [round(t) for t in kept_s if 20.9 < t < 40.1] == list(range(21, 41))
    assert kept_s[-1] == cycles_s[-1]
    last = list(StoreReader(store).samples(Span()))[-1].record
    for name in STORED:
        assert getattr(last, name) == getattr(run.records[-1], name)
    assert last.energy_in_wh > 0 < last.energy_out_wh


def test_a_restart_resets_neither_the_retries_nor_the_latch_nor_the_gauge(tmp_path, store):
    rig = latching_rig(tmp_path, retries=1)
    first, second, third = (serve(rig, store, 20) for _ in range(3))
    assert first.records[-1].latched == ()
    assert second.records[-1].latched == third.records[0].latched == LATCHED
    assert not any(record.discharge_fet or record.charge_fet for record in third.records)
    assert "still latched" in third.said("short_circuit")
    assert third.records[0].throughput_ah == second.records[-1].throughput_ah > 0
    assert "did not stop in order" not in third.said("service")


def test_a_latch_is_on_the_disk_at_once(rig, store):
    def check(run):
        run.service.wait_for_stored_events()
        wait_until(lambda: (saved := StoreReader(store).saved()) and saved.latched)
        assert stored_events(store)[-1].kind == "latch"

    serve(rig, store, 11, {10.3: check})


@pytest.mark.slow
@posix
def test_kills_lose_no_event_no_latch_and_no_charge(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3])
    from benchmarks.bench_kills import kill_repeatedly

    tally = kill_repeatedly(tmp_path, ["opening", "trip", "any"], seed=3, retries=0)
    assert (tally.damaged, tally.lost_events, tally.lost_latches) == (0, 0, 0)
    assert tally.events > 5
    assert tally.latches > 0
    assert tally.soc_step < 0.01
    assert any("did not stop in order" in e.message for e in stored_events(tmp_path / "kills.db"))


def test_a_simulation_leaves_no_store_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    serve("demo", None, 2, {1: lambda _: wait_until(lambda: list(tmp_path.glob("*/*.db")))})
    assert list(tmp_path.iterdir()) == []
    assert not default_store("demo").exists()


def test_a_real_rig_has_a_store_in_the_state_folder(tmp_path, packhal):
    rig = init_rig(tmp_path, "ftdi", ["tida00449"])
    with on_ftdi(rig):
        outcome = packhal("run", rig, "--for", 1)
    assert (outcome.status, "SIMULATED" in outcome.out) == (0, False)
    assert default_store("rig").is_file()
    last = packhal("events", "--json").records[-1]
    assert (last["simulated"], last["message"][:7]) == (False, "stopped")


def test_a_rigs_name_cannot_lead_out_of_the_state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    assert default_store("../a/b").parent == tmp_path


def garble_header(store):
    store.write_bytes(bytes(100) + store.read_bytes()[100:])


@pytest.mark.parametrize(
    "damage",
    [
        garble_header,
        lambda store: store.write_bytes(store.read_bytes()[:10_000]),
        lambda store: sql(store, "DROP TABLE state"),
        lambda store: sql(store, "UPDATE state SET saved = '[1'"),
        lambda store: sql(store, """UPDATE state SET saved = '{"version":1,"faults":{"a":1}}'"""),
    ],
)
def test_a_damaged_store_is_set_aside_and_the_loss_is_said_loudly(rig, store, packhal, damage):
    serve(rig, store, 11)
    damage(store)
    content = store.read_bytes()
    earlier = store.with_name("pack.db.damaged-1")
    earlier.write_text("earlier")
    outcome = packhal("run", rig, "--store", store, "--speed", "max", "--for", 4, "--json")
    assert outcome.status == 0
    assert "SAVED FAULTS COULD NOT BE READ" in outcome.err
    assert outcome.records[-1]["discharge_fet"]
    assert store.with_name("pack.db.damaged-2").read_bytes() == content
    assert earlier.read_text() == "earlier"
    assert any("damaged-2" in event.message for event in stored_events(store))


@pytest.mark.slow
@posix
@pytest.mark.parametrize("harm", [Path.unlink, lambda store: sql(store, "DROP TABLE requests")])
def test_a_store_that_is_lost_in_use_is_begun_again_with_the_latch(rig, store, harm):
    def lose(run):
        run.service.wait_for_stored_events()
        harm(store)
        wait_until(lambda: run.service._events._waiting)

    run = serve(rig, store, 14, {12: lose})
    assert run.events("store")
    assert "COULD NOT BE READ" not in run.said("store")
    assert serve(rig, store, 1).records[0].latched == LATCHED


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("PRAGMA user_version = 2", "version 2"),
        ("""UPDATE state SET saved = '{"version": 2}'""", "version 2"),
        ("PRAGMA application_id = 0", "another program's"),
        ("UPDATE runs SET facts = json_set(facts, '$.name', 'shed')", "the rig 'shed'"),
        ("UPDATE runs SET facts = json_set(facts, '$.simulated', json('false'))", "the real rig"),
    ],
)
def test_a_store_that_is_not_this_rigs_is_refused_and_untouched(
    rig, store, packhal, script, message
):
    serve(rig, store, 1)
    sql(store, script)
    content = store.read_bytes()
    outcome = packhal("run", rig, "--store", store, "--speed", "max", "--for", 1, "--json")
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert store.read_bytes() == content
    assert sorted(file.name for file in store.parent.glob("pack*")) == ["pack.db", "pack.db.lock"]


def test_a_real_pack_takes_nothing_from_a_simulation(rig, store):
    info = serve(rig, store, 11).service.info.model_copy(update={"simulated": False})
    real = store_writer.StoreWriter(store, info, DEFAULT_MAX_BYTES, event_queue.EventQueue())
    with pytest.raises(ConfigError, match="the simulated rig"):
        real.open()
    assert real.take_found() == []
    real.close()


def test_a_rig_file_may_move_but_its_namesake_is_another_rig(rig, store, tmp_path):
    serve(rig, store, 11)
    (tmp_path / "other").mkdir()
    other = latching_rig(tmp_path / "other")
    with pytest.raises(ConfigError, match="belongs to the rig in"):
        serve(other, store, 1)
    rig.unlink()
    assert serve(other, store, 1).records[0].latched == LATCHED


def test_two_runs_cannot_share_a_store(store):
    def second(_):
        with pytest.raises(UnavailableError, match="in use by another"):
            serve("demo", store, 1)

    serve("demo", store, 2, {1: second})
    assert StoreReader(store).run().number == 1


def test_an_input_or_a_folder_is_not_taken_for_the_store(tmp_path, packhal):
    rig = write_rig(tmp_path, SIMULATED_PACK)
    for path in (rig, tmp_path):
        assert packhal("run", rig, "--store", path, "--for", 1).status == 2
    assert rig.read_text() == SIMULATED_PACK


def test_a_store_that_cannot_be_made_is_a_warning(rig, packhal):
    args = ("--store", rig / "pack.db", "--speed", "max", "--for", 11, "--json")
    outcome = packhal("run", rig, *args)
    assert outcome.status == 0
    assert "Protection goes on" in outcome.err
    assert all("store" in record["warnings"] for record in outcome.records)
    assert outcome.records[-1]["latched"] == ["short_circuit"]


def test_a_read_only_disk_still_gives_its_latched_faults(rig, store, monkeypatch):
    def refuse(path):
        raise UnavailableError(f"cannot write {path}: Read-only file system")

    serve(rig, store, 11)
    monkeypatch.setattr(store_connection, "take_lock", refuse)
    run = serve(rig, store, 3)
    assert run.records[0].latched == LATCHED
    assert "Read-only" in run.said("store")
    assert "COULD NOT BE READ" not in run.said("store")


@pytest.mark.slow
def test_a_full_disk_is_a_warning_and_nothing_is_lost_once_there_is_room(store, monkeypatch):
    prepare, full = Database.prepare, [True]

    def prepare_without_room(database, max_bytes):
        prepare(database, max_bytes)
        if full:
            database._sql.execute("PRAGMA max_page_count = 1")

    def make_room(run):
        full.clear()
        wait_for_trouble(False)(run)

    monkeypatch.setattr(Database, "prepare", prepare_without_room)
    run = serve("demo", store, 50, {30: wait_for_trouble(True), 40: make_room})
    assert [event.kind for event in run.events("store")] == ["warning", "recovery"]
    assert "disk is full" in run.said("store")
    assert [e.message for e in stored_events(store)] == [e.message for e in run.events()]
    assert {int(time_s) for time_s in stored_times(store)} == set(range(51))
    assert StoreReader(store).run().number == 1


def test_a_hung_disk_holds_up_neither_the_start_nor_a_trip_nor_the_end(rig, store, monkeypatch):
    over = threading.Event()
    monkeypatch.setattr(store_connection.StoreConnection, "_check_path", lambda _: over.wait(30))
    for name in ("OPEN_TIMEOUT_S", "CLOSE_TIMEOUT_S"):
        monkeypatch.setattr(store_writer, name, 0.05)
    run = serve(rig, store, 11)
    assert not store.exists()
    over.set()
    assert run.records[-1].latched == LATCHED
    for words in ("does not answer", "SAVED FAULTS COULD NOT BE READ", "could not be saved"):
        assert words in run.said("store")


@pytest.mark.slow
@pytest.mark.parametrize("answers_at_s", [4, 6])
def test_a_latch_on_a_disk_that_answers_late_is_kept(rig, store, monkeypatch, answers_at_s):
    """At 6 s the run is in its last cycle."""
    serve(rig, store, 11)
    over = threading.Event()
    monkeypatch.setattr(store_connection.StoreConnection, "_check_path", lambda _: over.wait(30))
    monkeypatch.setattr(store_writer, "OPEN_TIMEOUT_S", 0.01)

    def answer(run):
        assert run.fets == (True, True)
        if answers_at_s == 6:
            run.service.stop("the test")
        over.set()
        wait_for_trouble(False)(run)

    run = serve(rig, store, 7, {answers_at_s: answer})
    assert run.records[-1].discharge_fet == (answers_at_s == 6)
    assert list(StoreReader(store).saved().latched) == ["short_circuit"]


def test_a_reader_that_holds_on_does_not_block_the_writer(store):
    with closing(sqlite3.connect(store, check_same_thread=False)) as reader:

        def hold(_):
            reader.execute("BEGIN")
            reader.execute("SELECT count(*) FROM samples").fetchall()

        run = serve("demo", store, 30, {1: hold})
        assert run.events("store") == []
        assert stored_times(store)[-1] > 29.9


def test_wall_clock_jumps_are_noted(monkeypatch):
    wall_s = iter([1000, 1001, 5, 6, 1e9])
    clock = SimpleNamespace(time=lambda: next(wall_s), monotonic=itertools.count().__next__)
    monkeypatch.setattr(event_queue, "time", clock)
    said = event_queue.EventQueue()
    calendar = event_queue.WallClock(False, said)
    assert [calendar.unix_s(time_s) for time_s in range(5)] == [1000, 1001, 5, 6, 1e9]
    assert [event.message.split()[5] for event in said.take(0)] == ["-997", "+999999993"]


def fill(store, record, seconds, max_bytes, wall_s=float, events=lambda _: []):
    """Returns the largest size of the store's files."""
    sampler, largest = Sampler(), 0
    with closing(Database(store)) as database:
        database.prepare(max_bytes)
        run = database.begin_run(RigInfo(name="demo", simulated=True), 0.0)
        for start in range(0, seconds, 50):
            batch = Batch()
            for second in range(start, start + 50):
                now = replace(record, time_s=float(second), events=events(second))
                batch.samples += sampler.choose(Sample(run, second, wall_s(second), now))
                batch.events += now.events
            database.write(run, batch, durable=False, max_bytes=max_bytes)
            largest = max(largest, sum(f.stat().st_size for f in store.parent.glob("pack.db*")))
    return largest


@pytest.fixture
def record(tmp_path):
    return serve("demo", tmp_path / "source.db", 4).records[-1]


@pytest.mark.slow
def test_old_samples_are_thinned_under_the_cap_whatever_the_wall_clock_does(store, record):
    def wall_s(second):
        return second + (0, 3e9, -1e9, 0)[second // 5000]

    def events(second):
        return [event("short", time_s=500.0)] if second == 500 else []

    assert fill(store, record, 20_000, 1_000_000, wall_s, events) <= 1_000_000
    kept_s = stored_times(store)
    assert kept_s == sorted(set(kept_s))
    assert kept_s[0] == 0
    assert set(range(19_500, 20_000)) | set(range(450, 551)) <= set(kept_s)
    assert {b - a for a, b in itertools.pairwise(t for t in kept_s if 600 < t < 5000)} == {120}
    assert {b - a for a, b in itertools.pairwise(t for t in kept_s if 14e3 < t < 18e3)} == {10}
    assert len(stored_events(store)) == 1


def test_a_flood_of_events_and_a_lowered_cap_are_brought_under_it(store, record):
    flood = [event("x" * 200, "warning")] * 3
    assert fill(store, record, 3000, DEFAULT_MAX_BYTES, events=lambda _: flood) > 3_000_000
    fill(store, record, 1000, 1_000_000, events=lambda _: flood)
    assert store.stat().st_size <= 1_000_000
    assert stored_events(store)[-1].id == 12_000
    assert stored_times(store)[-1] == 999


def test_a_store_of_version_1_opens_and_goes_on(rig, store, packhal):
    sql(store, VERSION_1.read_text(encoding="utf-8"))
    (latch,) = [e for e in packhal("events", "--store", store, "--json").records if e["value"] == 1]
    assert (latch["kind"], latch["cause"]) == ("latch", "short_circuit")
    assert packhal("export", "--store", store, "--json").records[-1]["latched"] == [*LATCHED]
    run = serve(rig, store, 2)
    assert run.records[0].latched == LATCHED
    assert run.records[0].throughput_ah > 0.04
    assert run.events("store") == run.events("gauge") == []


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 45_000), st.binary(min_size=1, max_size=300)), max_size=8))
def test_any_damage_gives_a_result_or_a_clear_error(tmp_path, changes):
    sound, store = tmp_path / "sound.db", tmp_path / "damaged.db"
    if not sound.exists():
        sql(sound, VERSION_1.read_text(encoding="utf-8"))
    content = bytearray(sound.read_bytes())
    for start, garbage in changes:
        content[start : start + len(garbage)] = garbage
    store.write_bytes(content)
    reader = StoreReader(store)
    for read in (
        reader.run,
        reader.saved,
        lambda: stored_events(store),
        lambda: stored_times(store),
    ):
        try:
            read()
        except PackhalError as error:
            message = str(error)
            assert changes
            assert "damaged.db" in message
