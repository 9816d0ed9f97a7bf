import csv
import io
import itertools
import json
import os
import shutil
import stat
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from packhal.hal import ConfigError, PackhalError, UnavailableError
from packhal.tools.plotting import refuse_unrelated_picture
from packhal.tools.store import live, plot, watcher
from packhal.tools.store.database import Database, take_lock
from packhal.tools.store.locating import default_store, find_store
from packhal.tools.store.reader import Span, StoreReader
from packhal.tools.store.requests import ask, clear_saved
from packhal.tools.store.schema import Answer, Request, Tier
from packhal.tools.store.watcher import Watcher
from support.rigs import SIMULATED_PACK
from support.service import Run, latching_rig, serve, sql, started, stored_events, stored_times
from support.system import missing
from support.waiting import wait_until

CLEAR = Request("clear")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX rights and signals")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PACKHAL_LOCK_DIR", str(folder))
        patch.delenv("NOTIFY_SOCKET", raising=False)
        serve("demo", folder / "pack.db", 5)
        return folder / "pack.db", serve("demo", folder / "pack.db", 40)


@pytest.fixture
def past(demo, store):
    """Two runs of the demo; the second has its short."""
    shutil.copy(demo[0], store)
    return store


@pytest.fixture
def latched(tmp_path, store):
    rig = latching_rig(tmp_path)
    serve(rig, store, 11)
    return rig


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_events_say_why_it_tripped(past, packhal):
    events = packhal("events", "--store", past, "--json").records
    (trip,) = [event for event in events if event["kind"] == "trip"]
    assert (trip["cause"], trip["limit"], trip["unit"]) == (
        "short_circuit",
        pytest.approx(310),
        "A",
    )
    assert (trip["action"], trip["run"], trip["simulated"]) == ("both FETs opened", 2, True)
    assert trip["time_s"] == pytest.approx(10, abs=0.3)
    assert trip["time"].startswith(time.strftime("%Y-%m-%dT%H:%M", time.localtime(trip["unix_s"])))
    text = packhal("events", "--store", past).out
    for words in ("SIMULATED", "Run 2", trip["message"], trip["action"], trip["recovery"]):
        assert words in text
    assert packhal("events", "--store", past, "--json", "--tail", 2).records == events[-2:]
    first = packhal("events", "--store", past, "--json", "--run", 1).records
    assert first == [event for event in events if event["run"] == 1]


def test_looking_changes_nothing_and_stored_text_stays_text(past, packhal):
    sql(past, "UPDATE events SET message = char(27) || '[2J', unix_s = 1e300")
    sql(past, """UPDATE samples_10s SET more = '{"faults": ["=1+1"]}'""")
    content = past.read_bytes()
    assert r"\x1b[2J" in packhal("events", "--store", past).out
    assert "'=1+1" in packhal("export", "--store", past).out
    assert list(past.parent.glob("pack*")) == [past]
    assert past.read_bytes() == content


def test_csv_holds_what_the_run_showed(past, demo, packhal, tmp_path):
    out = tmp_path / "all.csv"
    (written,) = packhal("export", "--store", past, "--out", out, "--json").records
    rows, last = table(out.read_text()), demo[1].records[-1]
    assert written["rows"] == len(rows)
    assert {row["run"] for row in rows} == {"1", "2"}
    assert [float(rows[-1][f"cell_{n}_v"]) for n in range(1, 11)] == pytest.approx(last.cells_v)
    assert (float(rows[-1]["current_a"]), rows[-1]["simulated"]) == (last.current_a, "1")
    assert rows[0]["temperature_1_c"] == ""
    assert any(row["faults"] == "short_circuit" for row in rows)


def test_a_part_can_be_chosen(past, packhal):
    def times_s(*args):
        return [
            float(row["time_s"]) for row in table(packhal("export", "--store", past, *args).out)
        ]

    trip = next(event for event in stored_events(past) if event.kind == "trip")
    around_s = times_s("--event", trip.id)
    assert (around_s[0], around_s[-1]) == pytest.approx((0.4, 20), abs=0.3)
    assert max(np.diff(around_s)) < 0.21
    assert times_s("--last", 2.5) == pytest.approx([38, 39, 40], abs=0.1)
    assert times_s("--run", 1)[-1] == pytest.approx(5, abs=0.1)


@pytest.mark.slow
def test_bdf_is_a_file_a_cell_and_passes_the_formats_own_validator(past, demo, packhal, tmp_path):
    assert packhal("export", "--store", past, "--out", tmp_path / "a.bdf.csv").status == 0
    files = sorted(tmp_path.glob("a_*"))
    assert [file.name for file in files] == [f"a_cell{n:02}.bdf.csv" for n in range(1, 11)]
    rows, last = table(files[2].read_text()), demo[1].records[-1]
    assert float(rows[0]["Test Time / s"]) == 0
    assert float(rows[-1]["Voltage / V"]) == pytest.approx(last.cells_v[2])
    assert float(rows[-1]["Current / A"]) == last.current_a > 0
    assert float(rows[-1]["Net Capacity / Ah"]) == pytest.approx(last.counted_ah, abs=1e-5)

    folders = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    if (validator := shutil.which("bdf", path=folders)) is None:
        missing("bdf is not installed (PyPI package batterydf)")
    command = [validator, "validate", "--strict", "--json", files[2]]
    report = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert (report["ok"], report["n_rows"], report["legacy_labels"]) == (True, len(rows), [])
    assert report["extras"] == ["Simulated / 1"]
    assert report["time_stats"]["monotonic"]


@pytest.mark.slow
def test_a_rig_without_cells_is_exported_and_drawn_too(store, packhal, tmp_path):
    serve("demo-hv", store, 5)
    last = table(packhal("export", "--store", store).out)[-1]
    assert float(last["insulation_r_pos_ohm"]) == pytest.approx(5e6, rel=0.1)
    assert float(last["tida03050_current_a"]) == pytest.approx(float(last["current_a"]), abs=1e-3)
    rows = table(packhal("export", "--store", store, "--format", "bdf").out)
    assert float(rows[-1]["Voltage / V"]) == pytest.approx(400, abs=15)
    assert packhal("plot", "--store", store, "--out", tmp_path / "a.svg").status == 0
    assert "Insulation" in (tmp_path / "a.svg").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_plot_spans_restarts_names_its_trips_and_says_that_it_is_simulated(
    past, packhal, tmp_path
):
    out = tmp_path / "a.svg"
    (result,) = packhal("plot", "--store", past, "--out", out, "--json").records
    assert (result["run"], result["samples"]) == (2, len(stored_times(past)))
    for words in ("SIMULATED", "runs 1 to 2", "run 2, ", "short_circuit", "discharge open"):
        assert words in out.read_text(encoding="utf-8")
    refuse_unrelated_picture(out)


@pytest.mark.parametrize(("pause_s", "earlier_s"), [(10, [3, 4, 5]), (3600, [])])
def test_the_last_minute_reaches_into_the_run_before_if_that_was_recent(past, pause_s, earlier_s):
    for tier in Tier:
        sql(past, f"UPDATE {tier} SET unix_s = time_s + (id >> 36) * {5 + pause_s}")
    reader = StoreReader(past)
    samples = list(reader.samples(reader.end_of(2, 52.5, across_restarts=True)))
    assert [round(each.record.time_s) for each in samples if each.run == 1] == earlier_s
    assert [each for each in samples if each.run == 2] == list(reader.samples(Span.of_run(2)))


def test_fifteen_cells_look_different_and_no_labels_overprint():
    from matplotlib.figure import Figure

    axes = Figure(figsize=(8, 3)).subplots()
    plot._draw(axes, "Cells", np.array([0, 100]), {str(n): np.ones(2) for n in range(15)})
    assert len({line.get_color() for line in axes.lines}) == 15
    plot._label(axes, [(time / 3, "overvoltage", "tab:red") for time in range(60)])
    boxes = [text.get_window_extent() for text in axes.texts]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert sum(1 + int(text.get_text().partition("+")[2] or 0) for text in axes.texts) == 60


@pytest.mark.parametrize(
    ("command", "name", "victim"),
    [
        ("export", "rig.toml", "rig.toml"),
        ("export", "notes.csv", "notes.csv"),
        ("export", "a.bdf.csv", "a_cell07.bdf.csv"),
        ("plot", "photo.png", "photo.png"),
    ],
)
def test_out_replaces_no_unrelated_file(past, packhal, tmp_path, command, name, victim):
    for content in (SIMULATED_PACK.encode(), past.read_bytes()):
        (tmp_path / victim).write_bytes(content)
        outcome = packhal(command, "--store", past, "--out", tmp_path / name)
        assert (outcome.status, "is not an earlier" in outcome.err) == (2, True)
        assert (tmp_path / victim).read_bytes() == content
        assert {file.name for file in tmp_path.iterdir()} == {"pack.db", victim}


def test_an_empty_file_or_an_earlier_export_of_either_form_is_replaced(past, packhal, tmp_path):
    (out := tmp_path / "out").touch()
    for more in ([], ["--format", "bdf", "--cell", 1], ["--last", "0.1m"]):
        assert packhal("export", "--store", past, "--out", out, *more).status == 0
    assert len(table(out.read_text())) < 10


def test_a_long_plot_keeps_its_peaks():
    values = np.zeros(100_000)
    values[[777, 55_555]] = 9, -7
    _, shown = plot._envelope(np.arange(100_000.0) ** 1.5, values)
    assert (len(shown) <= 4000, shown.max(), shown.min()) == (True, 9, -7)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (("events", "--run", 9), "no run 9"),
        (("export", "--event", 10**30), "no event"),
        (("export", "--event", 1, "--last", 5), "--event chooses"),
        (("export", "--last", "nan"), "above 0"),
        (("export", "--format", "bdf"), "holds one cell"),
        (("export", "--format", "bdf", "--cell", 11), "from 1 to 10"),
        (("export", "--cell", 1), "is for --format bdf"),
        (("export", "--out", "pack.db"), "also the input"),
        (("plot", "--out", "a.txt"), ".png"),
    ],
)
def test_a_bad_call_names_its_cause(past, packhal, monkeypatch, args, message):
    monkeypatch.chdir(past.parent)
    outcome = packhal(*args, "--store", past)
    assert outcome.status == 2
    assert message in outcome.err


@pytest.mark.parametrize("command", ["events", "export", "plot", "clear"])
@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "there is no store"), (b"", "no run"), (b"a,b\n" * 99, "damaged")],
)
def test_what_is_no_store_is_refused_and_left_alone(store, packhal, command, content, message):
    if content is not None:
        store.write_bytes(content)
    outcome = packhal(command, "--store", store)
    assert outcome.status == 2
    assert message in outcome.err
    assert [file.read_bytes() for file in store.parent.iterdir()] == [content] * store.exists()


def test_the_default_is_the_running_service_or_else_the_only_store(past):
    with pytest.raises(ConfigError, match="no service is running"):
        find_store(None)
    default_store("a").parent.mkdir()
    shutil.copy(past, default_store("a"))
    assert find_store(None) == default_store("a").resolve()
    serve("demo", None, 2, {1: lambda _: wait_until(lambda: "simulation" in find_store(None).name)})
    shutil.copy(past, default_store("b"))
    with pytest.raises(ConfigError, match=r"(?s)2 stores.*a\.db.*b\.db"):
        find_store(None)


def test_another_users_private_simulation_is_not_the_default(past, monkeypatch):
    def stat(path, real=Path.stat, **options):
        if path.name == "simulation.db":
            raise PermissionError(13, "Permission denied")
        return real(path, **options)

    def look(_):
        wait_until(live.running_services)
        with monkeypatch.context() as patch:
            patch.setattr(Path, "stat", stat)
            assert find_store(None) == default_store("a").resolve()

    default_store("a").parent.mkdir()
    shutil.copy(past, default_store("a"))
    serve("demo", None, 2, {1: look})


def test_a_watcher_follows_a_service_until_it_stalls_and_stops(store, monkeypatch):
    seen, watchers = [], []

    def poll():
        view = watchers[0].poll()
        seen.extend(view.events)
        return view

    def look(run):
        watchers.append(Watcher(store))
        wait_until(lambda: getattr(poll().record, "time_s", None) == run.records[-1].time_s)
        wait_until(lambda: poll().age_s is not None)
        monkeypatch.setattr(watcher, "STALE_AFTER_S", 1e9)
        assert (poll().state, poll().info) == ("live", run.service.info)
        monkeypatch.setattr(watcher, "STALE_AFTER_S", 0.01)
        assert wait_until(lambda: poll().state == "stale")

    run = serve("demo", store, 30, {5: look, 12: look})
    view = poll()
    assert (view.state, view.age_s) == ("stopped", None)
    assert view.record.time_s == run.records[-1].time_s
    assert [event.message for event in seen] == [event.message for event in run.events()]
    assert [round(sample.time_s) for sample in watchers[0].history(3.5)] == [27, 28, 29, 30]
    assert list(live.lock_folder().glob("*.live")) == []


def test_a_watcher_sees_a_service_whose_disk_has_failed(tmp_path):
    rig = latching_rig(tmp_path)

    def look(_):
        wait_until(live.running_services)
        view = Watcher(find_store(rig / "pack.db")).poll()
        assert "store" in view.record.warnings
        assert "store" in [event.cause for event in view.events]

    serve(rig, rig / "pack.db", 2, {1: look})


@pytest.mark.parametrize("content", ["", "[]", '{"version": 1}', "[" * 100_000, '{"version": 2}'])
def test_a_garbled_live_record_is_ignored(content):
    (live.lock_folder() / "packhal-0-1.live").write_text(content)
    assert live.running_services() == []


def test_clear_asks_the_running_service(latched, store, packhal):
    run, outcomes = Run(), []

    def clear():
        wait_until(lambda: run.records and run.records[-1].time_s > 13)
        outcomes.extend(packhal("clear", *args, "--store", store, "--json") for args in (["x"], []))
        wait_until(lambda: run.records[-1].discharge_fet)

    run.go(latched, store, 1e9, foreground=clear)
    refused, done = outcomes
    assert (refused.status, refused.records[0]["latched"]) == (1, ["short_circuit"])
    assert "x is not latched" in refused.err
    result = {"name": "rig", "simulated": True, "running": True, "latched": []}
    assert done.records == [result | {"cleared": ["short_circuit"]}]
    assert [event.kind for event in run.events("short_circuit")][1:] == ["clear", "recovery"]


def test_clear_with_no_service_changes_the_saved_state(latched, store, packhal):
    assert "no service is running, so short_circuit" in packhal("clear", "--store", store).out
    assert "nothing to clear" in packhal("clear", "--store", store).out
    assert stored_events(store)[-1].kind == "clear"
    assert "CLEAR short_circuit" in packhal("events", "--store", store).out
    run = serve(latched, store, 6)
    assert (run.records[0].faults, run.records[0].latched) == (("short_circuit",), ())
    assert run.records[-1].discharge_fet


def test_a_rig_file_finds_its_own_store_and_a_fault_is_named_as_it_is_shown(tmp_path, packhal):
    rig = latching_rig(tmp_path)
    serve(rig, default_store("rig"), 11)
    serve("demo", default_store("demo"), 1)
    for command in ("events", "watch", "export"):
        assert "short_circuit" in packhal(command, rig).out
    assert "short_circuit" in packhal("events", "--store", rig).out
    assert "short_circuit" not in packhal("events", "demo").out
    assert "no store for demo-hv" in packhal("events", "demo-hv").err

    (tmp_path / "other").mkdir()
    namesake = latching_rig(tmp_path / "other", retries=2)
    assert "belongs to the rig in" in packhal("clear", namesake).err
    shutil.copy(rig, namesake)
    (outcome,) = packhal("clear", namesake, "Short", "circuit", "--json").records
    assert outcome["cleared"] == ["short_circuit"]


def test_a_request_that_the_service_does_not_know_is_refused_and_clears_nothing(latched, store):
    run = Run()

    def request():
        wait_until(lambda: run.records)
        with pytest.raises(PackhalError, match="too old for `fly`"):
            ask(StoreReader(store), Request("fly"), clear_saved)

    assert run.go(latched, store, 1e9, foreground=request).records[-1].latched


def test_the_services_own_display_can_clear(latched, store):
    run = serve(
        latched, store, 3, {1: lambda r: r.service.ask(CLEAR), 2: lambda r: r.service.ask(CLEAR)}
    )
    assert run.records[-1].latched == ()
    assert run.said("service").count("nothing to clear") == 1


def test_an_unanswered_request_never_clears_a_fault_later(latched, store):
    lock = take_lock(store)
    with pytest.raises(UnavailableError, match="did not answer"):
        ask(StoreReader(store), CLEAR, clear_saved, timeout_s=0.1)
    os.close(lock)
    with closing(Database(store)) as database:
        assert database.requests() == []
        database.ask(CLEAR, time.monotonic() + 1000)

    def ask_too_late(run):
        with closing(Database(store)) as database:
            database.ask(CLEAR, time.monotonic() - 1)
        wait_until(lambda: run.service._store.requests)

    assert serve(latched, store, 3, {1: ask_too_late}).records[-1].latched == ("short_circuit",)


def test_clear_does_it_itself_if_the_service_dies_meanwhile(latched, store):
    threading.Timer(0.2, os.close, [take_lock(store)]).start()
    assert ask(StoreReader(store), CLEAR, clear_saved) == (Answer(("short_circuit",)), False)


@posix
def test_the_group_may_write_a_store_if_the_umask_says_so(store):
    before = os.umask(0o007)
    try:
        serve("demo", store, 1)
    finally:
        os.umask(before)
    assert {stat.S_IMODE(file.stat().st_mode) for file in store.parent.iterdir()} == {0o660}


# It looks once before it gives root up, so that every module has been imported: Python and packhal
# may be in a folder that is closed to others.
AS_A_READER = """
import contextlib, os, sys, packhal.tools.store.requests
from packhal.tools.cli import main
with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
    main(["events", *sys.argv[2:]])
if os.geteuid() == 0:
    os.setgid(65534); os.setuid(65534)
print(main(["events", *sys.argv[2:]]))
"""


@pytest.mark.slow
@posix
@pytest.mark.parametrize("running", [False, True])
def test_a_user_who_may_only_read_can_look_but_not_clear(tmp_path, running):
    def look(_=None):
        wait_until(lambda: any(event.kind == "latch" for event in stored_events(store)))
        files = sorted(store.parent.iterdir())
        for file in files:
            file.chmod(0o444)
        store.parent.chmod(0o555)
        with started("clear", "--store", store, before=AS_A_READER) as process:
            out, err = process.communicate(timeout=60)
        assert "LATCH short_circuit" in out, err
        assert (process.returncode, "takes the right to write" in err) == (1, True)
        assert sorted(store.parent.iterdir()) == files

    # pytest's own folders are closed to other users.
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "pack.db")
        serve(latching_rig(tmp_path), store, 12, {11: look} if running else {})
        if not running:
            look()
        assert "short_circuit" in StoreReader(store).saved().latched
