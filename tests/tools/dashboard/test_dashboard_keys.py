"""The dashboard on a running service, through Textual's pilot."""

import asyncio
import re
import time
from dataclasses import replace

import pytest

from packhal.tools.dashboard import app, sources
from packhal.tools.dashboard.app import Dashboard
from packhal.tools.dashboard.keys import Controls
from packhal.tools.dashboard.model import HISTORY_S, MAX_EVENTS, Model
from packhal.tools.dashboard.sources import RunView, WatchView
from packhal.tools.rig.loading import load_rig
from packhal.tools.rig.opening import connect
from packhal.tools.service import Service
from packhal.tools.store.live import running_services
from packhal.tools.store.rig_info import RigInfo
from packhal.tools.store.watcher import Watcher
from support.runs import event, record_run, simulated_rig
from support.waiting import PATIENCE_S, wait_until


@pytest.fixture(autouse=True)
def _redraw_often(monkeypatch):
    monkeypatch.setattr(app, "REDRAW_S", 0.05)


class Person:
    def __init__(self, pilot):
        self._pilot = pilot
        self._canvas = pilot.app.canvas

    async def press(self, *keys):
        """The pilot's own would wait for the whole process to idle, which a run never does."""
        for key in keys:
            self._pilot.app.simulate_key(key)
        await self._pilot.pause(0.02)

    @property
    def text(self):
        rows = (self._canvas.render_line(y).text for y in range(24))
        return re.sub(" +", " ", "\n".join(rows))

    async def sees(self, words, meanwhile=lambda: None):
        deadline_s = time.monotonic() + PATIENCE_S
        while words not in self.text:
            assert time.monotonic() < deadline_s, self.text
            meanwhile()
            await asyncio.sleep(0.02)


def _use(dashboard, script):
    async def use():
        async with dashboard.run_test(size=(80, 24)) as pilot:
            await script(Person(pilot))

    asyncio.run(use())


def _run(rig, script, speed=40):
    with connect(load_rig(rig), armed=True, speed=speed) as opened:
        service = Service(opened)
        view = RunView(service)
        service.run([view], lambda: _use(view.dashboard(), script))
    return service


def test_keys_switch_the_simulated_faults_of_a_pack(tmp_path):
    async def script(person):
        for key, seen in (("b", "LINK LOST"), ("b", " OK "), ("h", "FAULT charge hot")):
            await person.press(key)
            await person.sees(seen)
        await person.sees("h HOT CELL")
        await person.press("h")
        await person.sees("h hot cell")
        await person.press("l")
        await person.sees("cannot have a leak. Try: packhal run demo-hv")
        await person.press("q")

    service = _run(simulated_rig(tmp_path), script, speed=100)
    assert service.stop_reason == "the dashboard was closed"


def test_a_short_latches_and_only_the_clear_key_releases_it(tmp_path):
    async def script(person):
        await person.sees(" OK ")
        await person.press("c")
        await person.sees("No fault is latched")
        await person.press("s")
        await person.sees("LATCHED short circuit")
        await person.press("s", "e")
        await person.sees("only by `packhal clear`")
        await person.press("escape", "c")
        await person.sees("Discharge FET closed")
        await person.press("ctrl+c")

    service = _run(simulated_rig(tmp_path, limits="retries = 0"), script)
    assert service.stop_reason == "the dashboard was closed"


def test_the_leak_key_trips_the_insulation_alarm(tmp_path):
    async def script(person):
        await person.press("s")
        await person.sees("cannot have a short. Try: packhal run demo ")
        await person.press("l")
        await person.sees("Verdict FAULT")

    _run(simulated_rig(tmp_path, ("tida01513",)), script, speed=100)


def test_on_a_real_rig_q_asks_first():
    with connect(load_rig("demo")) as opened:
        service = Service(opened)
    service.simulated_faults = None

    async def script(person):
        await person.press("y", "q")
        await person.sees("Stop protecting the pack?")
        await person.press("q", "n", "y")
        assert service.stop_reason is None
        await person.press("q", "y")

    _use(RunView(service).dashboard(), script)
    assert service.stop_reason == "the dashboard was closed"


def test_the_menu_switches_the_pack_and_sets_the_gauge(tmp_path):
    async def script(person):
        await person.sees(" OK ")
        for keys, seen in (
            (("o", "2"), " OFF Charge switched off"),
            (("o", "1"), " OFF Switched off"),
            (("o", "4"), " OK "),
            (("o", "g", "3", "9", "backspace", "5", "enter"), "Charge 35 %"),
            (("o", "r"), "operator read "),
            (("o", "q", "d"), "Rig file"),
        ):
            await person.press(*keys)
            await person.sees(seen)

    _run(simulated_rig(tmp_path), script)


def test_the_menu_asks_before_it_cuts_the_hosts_power():
    asked, info = [], RigInfo(name="shed", simulated=False, keep_discharge=True)
    choices = Controls(asked.append, None).menu(Model(info)).choices
    questions = [choices[key]() for key in "13"]
    assert (asked, ["own power" in question.text for question in questions]) == ([], [True, True])
    questions[1].choices["y"]()
    assert asked == [("off", "discharge")]


def test_markup_and_escapes_stay_text_and_pages_turn_and_scroll(tmp_path):
    async def script(person):
        await person.sees(r"packhal [b]x[/b]\x1b[2J")
        await person.press("d")
        await person.sees("↓ more")
        await person.press("end")
        await person.sees("Learned")
        await person.press("home")
        await person.sees("Faults, warnings and missing values")
        await person.press("d")
        await person.sees("Cells 2.75")

    _run(simulated_rig(tmp_path, top=r'name = "[b]x[/b]\u001b[2J"'), script, speed=1)


@pytest.mark.slow
def test_a_loop_that_stalls_shows_as_stale_and_an_unread_view_stays_bounded(monkeypatch):
    _, records = record_run("demo", 5)
    with connect(load_rig("demo")) as opened:
        view = RunView(Service(opened))
    for time_s in range(2 * HISTORY_S):
        view.put(replace(records[-1], time_s=time_s, events=[event("again")]))
    assert (len(view.model().history), len(view.model().events)) == (HISTORY_S, MAX_EVENTS)
    monkeypatch.setattr(sources, "STALE_AFTER_S", 0.1)
    _use(view.dashboard(), lambda person: person.sees("STALE No protection cycle"))


@pytest.mark.slow
def test_watching_shows_a_running_service_and_its_keys_change_nothing(tmp_path):
    store, statuses = tmp_path / "store.db", []

    def watch():
        view = WatchView(wait_until(lambda: running_services(store) and Watcher(store)))

        async def script(person):
            await person.sees("LATCHED short circuit", view.poll)
            await person.press(*"shblc")
            await person.sees("use: packhal clear")
            await person.press("q")

        _use(Dashboard(view), script)
        statuses.append(service.stop_reason)

    rig = simulated_rig(tmp_path, limits="retries = 0")
    with connect(load_rig(rig), armed=True, speed=20) as opened:
        opened.simulation.clock.call_at(4, opened.simulation.pack.short)
        service = Service(opened, store=store)
        service.run([], watch)
    assert statuses == [None]
    after = WatchView(Watcher(store))
    assert after.model().record.latched == ("short_circuit",)
    assert after.model().history
    _use(Dashboard(after), lambda person: person.sees("STOPPED packhal is not running"))


def test_watch_prints_lines_where_it_cannot_draw(packhal, tmp_path):
    store = tmp_path / "store.db"
    _, records = record_run("demo", 11, store=store)
    [line] = packhal("watch", "--store", store, "--json").records
    assert (line["state"], line["simulated"]) == ("stopped", True)
    assert line["cells_v"] == pytest.approx(records[-1].cells_v, abs=1e-3)
    assert "short_circuit" in [told["cause"] for told in line["events"]]
    assert "demo (SIMULATED): STOPPED, last values: 40." in packhal("watch", "--store", store).out
    assert packhal("watch", "--store", store, "--for", 0).status == 2
    assert packhal("watch", "--store", tmp_path / "absent.db").status == 2
