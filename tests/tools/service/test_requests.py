"""`off`, `on`, `reload` and `gauge set`, from a rig file that `init` wrote."""

import re

import pytest

from packhal.tools.service import store_writer
from packhal.tools.store.live import running_services
from packhal.tools.store.schema import Request
from packhal.tools.store.state import SavedState
from support.service import Run, latching_rig, serve, stored_events
from support.waiting import wait_until
from support.wired_rigs import init_rig, on_ftdi

OPEN, CLOSED = (False, False), (True, True)


@pytest.fixture
def rig(tmp_path, packhal):
    packhal("init", tmp_path / "rig.toml", "--host", "simulated")
    return tmp_path / "rig.toml"


@pytest.fixture
def running(rig, store, monkeypatch):
    """Calls `script(run)` while the service runs with both FETs closed."""
    monkeypatch.setattr(store_writer, "_REQUEST_POLL_S", 0.01)

    def running(script):
        def foreground():
            wait_until(lambda: run.records and run.fets == CLOSED and running_services())
            script(run)

        run = Run()
        return run.go(rig, store, 1e9, foreground=foreground)

    return running


def edit(rig, key, value):
    text, count = re.subn(rf"(?m)^#? ?{key} =.*", f"{key} = {value}", rig.read_text(), count=1)
    assert count
    rig.write_text(text)


def test_off_is_read_back_outlives_a_restart_and_on_undoes_it(running, rig, store, packhal):
    def script(run):
        (done,) = packhal("off", "charge", "--json").records
        assert (done["off"], done["running"], run.fets) == (["charge"], True, (False, True))
        assert "charge FET open, discharge FET open" in packhal("off", rig).out
        assert run.fets == OPEN

    running(script)
    later = serve(rig, store, 6)
    assert not any(record.charge_fet or record.discharge_fet for record in later.records)
    assert (later.records[-1].faults, len(later.records[-1].cells_v)) == ((), 10)
    assert "from the next run" in packhal("on", "discharge", "--store", store).out
    last = serve(rig, store, 6).records[-1]
    assert (last.charge_fet, last.discharge_fet) == (False, True)
    told = [event.message for event in stored_events(store) if "on request" in event.message]
    assert len(told) == 3


def test_off_with_no_service_holds_the_next_run_and_on_clears_no_latch(tmp_path, store, packhal):
    rig = latching_rig(tmp_path)
    serve(rig, store, 1)
    assert packhal("off", "--store", store, "--json").records[0]["off"] == ["charge", "discharge"]
    assert not serve(rig, store, 4).records[-1].discharge_fet
    packhal("on", "--store", store)
    serve(rig, store, 11)
    last = serve(rig, store, 6, {1: lambda run: run.service.ask(Request("on"))}).records[-1]
    assert (last.latched, last.discharge_fet) == (("short_circuit",), False)


def test_off_that_cannot_be_read_back_is_a_failure_but_still_holds(running, packhal):
    def script(run):
        faults = run.service.simulated_faults
        faults.toggle("bus fault")
        wait_until(lambda: run.records[-1].charge_fet is None)
        outcome = packhal("off")
        assert (outcome.status, "STILL BE ON" in outcome.err) == (1, True)
        faults.toggle("bus fault")
        wait_until(lambda: run.records[-1].discharge_limit_reason == "switched off")

    running(script)


def test_off_needs_force_where_the_pack_powers_the_host(running, rig, packhal):
    def script(run):
        for words in ([], ["discharge"]):
            assert "--force" in packhal("off", *words).err
        assert packhal("safe", rig, "--json").records[0]["off"] == ["charge"]
        assert run.fets == (False, True)
        assert (packhal("off", "--force").status, run.fets) == (0, OPEN)

    edit(rig, "keep_discharge", "true")
    running(script)


def test_safe_switches_a_running_rig_off_and_a_stopped_one_is_not_held(
    running, rig, store, packhal
):
    def script(run):
        assert "switched off until `packhal on`" in packhal("safe", rig).out
        assert run.fets == OPEN
        packhal("on")

    running(script)
    assert "switched off" not in packhal("safe", rig).out
    assert serve(rig, store, 6).records[-1].discharge_fet


def test_safe_reaches_a_real_rig_through_the_service_that_holds_it(tmp_path, store, packhal):
    def foreground():
        wait_until(lambda: run.records and run.records[-1].charge_fet and running_services())
        outcomes.append(packhal("safe", rig, "--json"))

    rig, run, outcomes = init_rig(tmp_path, "ftdi", ["tida00449"]), Run(), []
    run.close = lambda _: None
    with on_ftdi(rig):
        run.go(rig, store, 1e9, foreground=foreground)
    (done,) = outcomes[0].records
    assert [done[key] for key in ("simulated", "charge_fet", "discharge_fet")] == [False] * 3


def test_a_store_that_answers_late_keeps_what_was_off():
    now, earlier = (SavedState({"faults": {}, "off": [name]}) for name in ("charge", "discharge"))
    assert now.with_faults_of(earlier).off == ["charge", "discharge"]


def test_reload_takes_new_limits_under_load_and_names_what_needs_a_restart(running, rig, packhal):
    def script(run):
        since = len(run.records)
        edit(rig, "overvoltage_v", 4.2)
        rig.write_text(rig.read_text() + "\n[simulation]\nseed = 7\n")
        (done,) = packhal("reload", "--json").records
        assert done["changed"] == ["limits.overvoltage_v"]
        assert "only a restart takes simulation.seed" in done["message"]
        assert run.service.info.limits.overvoltage_v == 4.2
        assert all(record.discharge_fet for record in run.records[since:])

    run = running(script)
    assert re.search(r"above 4\.(19|20)\d V", run.said("monitor"))
    assert run.events("log") == []


def test_a_bad_file_changes_nothing_and_says_why(running, rig, packhal):
    def script(run):
        sound, info = rig.read_text(), run.service.info
        for key, value, cause in (
            ("overvoltage_v", 5, "overvoltage_v"),
            ("overvoltage_v", "4,2", "decimal point"),
            ("cells", 9, "pack.cells is not that of the running pack"),
        ):
            edit(rig, key, value)
            outcome = packhal("reload")
            assert (outcome.status, cause in outcome.err) == (1, True)
            rig.write_text(sound)
        assert (run.service.info, run.fets) == (info, CLOSED)

    assert running(script).said("operator").count("reload was refused") == 3


def test_a_file_that_has_lost_a_limit_is_not_taken(running, rig, packhal):
    def script(run):
        rig.write_text(without)
        outcome = packhal("reload")
        assert (outcome.status, "would remove limits.overvoltage_v" in outcome.err) == (1, True)
        assert run.service.info.limits.overvoltage_v == 4.2

    edit(rig, "overvoltage_v", 4.2)
    without = re.sub(r"(?m)^overvoltage_v =.*", "", rig.read_text())
    running(script)


def test_gauge_set_reaches_the_gauge(running, packhal):
    def script(run):
        assert packhal("gauge", "set", "40%", "--json").records[0]["soc"] == 0.4
        wait_until(lambda: any(abs((record.soc or 0) - 0.4) < 0.01 for record in run.records))

    assert "set to 40 %" in running(script).said("gauge")


@pytest.mark.parametrize(
    ("call", "status", "words"),
    [
        ("reload", 1, "no service is running"),
        ("gauge set 50", 1, "no service is running"),
        ("gauge set 150", 2, "from 0 to 100"),
        ("gauge set nan", 2, "from 0 to 100"),
        ("off both", 2, "charge, discharge or neither"),
        ("off", 1, "no FET or contactor"),
    ],
)
def test_a_request_that_cannot_be_met_says_why(tmp_path, store, packhal, call, status, words):
    packhal("init", tmp_path / "a.toml", "--host", "simulated", "--board", "tipd201")
    serve(tmp_path / "a.toml", store, 0.1)
    outcome = packhal(*call.split(), "--store", store)
    assert (outcome.status, words in outcome.err) == (status, True)


def test_clear_allows_a_retry_into_a_load_with_no_service_too(tmp_path, store, packhal):
    serve(latching_rig(tmp_path, retries=3), store, 11)
    assert packhal("clear", "--store", store, "--json").records[0]["cleared"] == ["short_circuit"]
    assert packhal("clear", "--store", store, "--json").records[0]["cleared"] == []
