import io
import itertools
import json
import logging
import os
import re
import signal
import sys
import threading
import time
from contextlib import redirect_stdout
from pathlib import Path

import pytest

from packhal.bms.supervisor import Supervisor
from packhal.hal import PackhalError
from packhal.tools.rig.demo import SimulatedFaults
from packhal.tools.service import printer
from packhal.tools.service.printer import json_lines, plain_lines
from support.rigs import SIMULATED_PACK, write_rig
from support.service import Run, serve, started, stored_events
from support.waiting import wait_until

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
OPEN, CLOSED = (False, False), (True, True)


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"])
def test_a_signal_leads_to_the_safe_state_and_only_then_to_the_outputs(store, name):
    number = getattr(signal, name)
    outside = signal.signal(number, signal.default_int_handler)

    def send(run):
        assert run.fets == CLOSED
        os.kill(os.getpid(), number)
        wait_until(lambda: run.service.stop_reason)

    try:
        run = serve("demo", store, 60, {5: send})
    finally:
        assert signal.signal(number, outside) is signal.default_int_handler
    assert run.records[-1].time_s < 5.3
    assert run.fets_at_close == OPEN
    assert stored_events(store)[-1].message == f"stopped in the safe state: {name}"


@posix
def test_ctrl_z_and_a_hangup_under_nohup_do_not_stop_protection(store):
    def check(_):
        assert signal.getsignal(signal.SIGTSTP) is signal.getsignal(signal.SIGHUP) is signal.SIG_IGN

    outside = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        assert serve("demo", store, 2, {1: check}).records[-1].time_s > 1.9
    finally:
        signal.signal(signal.SIGHUP, outside)


def test_an_exception_in_a_cycle_is_raised_after_the_safe_state_and_stored(store, monkeypatch):
    run = Run({5: lambda _: monkeypatch.setattr(Supervisor, "cycle", lambda _: 1 / 0)})
    with pytest.raises(ZeroDivisionError):
        run.go("demo", store, 60)
    assert run.fets_at_close == OPEN
    assert "stopped in the safe state: ZeroDivisionError" in stored_events(store)[-1].message


@pytest.mark.parametrize("outputs", [json_lines, plain_lines])
def test_a_fet_that_is_left_closed_is_named_and_not_called_safe(tmp_path, store, capsys, outputs):
    rig = write_rig(tmp_path, SIMULATED_PACK.replace("[pack]", "[pack]\nkeep_discharge = true"))
    run = serve(
        rig, store, 8, {4: lambda r: r.service.rig.simulation.pack.set_load(30)}, outputs=outputs
    )
    assert run.fets_at_close[1]
    left_on, ending = stored_events(store)[-2:]
    assert (left_on.kind, "closed" in left_on.message) == ("warning", True)
    assert left_on.message in "".join(capsys.readouterr())
    assert ending.message == "stopped, but not all is off: the time is up"


def test_a_safe_state_that_cannot_be_confirmed_is_a_failure(store):
    run = Run({4: lambda run: SimulatedFaults(run.service.rig.simulation).toggle("bus fault")})
    with pytest.raises(PackhalError, match="may still be on"):
        run.go("demo", store, 6)
    assert "NOT known to be safe" in stored_events(store)[-1].message


@pytest.mark.parametrize(
    ("rig", "pressed_s", "end_s"),
    [("demo", 4, 6), ("demo", 6, 6), ("demo-hv", 0.3, 2.5), ("demo-hv", 0.3, 0.5)],
)
def test_a_demo_that_ends_with_its_bus_fault_on_is_still_made_safe(store, rig, pressed_s, end_s):
    run = serve(
        rig, store, end_s, {pressed_s: lambda run: run.service.simulated_faults.toggle("bus fault")}
    )
    assert run.service.simulated_faults.active["bus fault"]
    assert run.fets_at_close in (OPEN, None)
    assert "stopped in the safe state" in run.said("service")


def test_a_dead_bus_is_outwaited_and_the_chip_set_up_before_a_fet_closes(store):
    def unplug(run):
        run.simulated_faults = SimulatedFaults(run.service.rig.simulation)
        run.simulated_faults.toggle("bus fault")

    run = serve(
        "demo", store, 130, {20: unplug, 120: lambda run: run.simulated_faults.toggle("bus fault")}
    )
    set_up_s = run.events("monitor")[-1].time_s
    closed_s = min(r.time_s for r in run.records if r.time_s > 22 and r.discharge_fet)
    assert 120 <= set_up_s < closed_s


def test_an_output_that_fails_is_dropped_but_still_closed(store):
    class Faulty(Run):
        def put(self, record):
            self.records.append(record)
            raise RuntimeError("no")

        def close(self, events):
            self.closing = events

    faulty = Faulty()
    run = serve("demo", store, 5, outputs=lambda _: [faulty])
    assert len(faulty.records) == 1 < len(run.records)
    assert faulty.closing
    assert "Faulty has failed" in run.said("output")


def test_a_foreground_has_the_main_thread_and_stops_the_run_by_ending(store):
    run = Run()

    def show():
        assert threading.current_thread() is threading.main_thread()
        wait_until(lambda: run.records and run.records[-1].discharge_fet)
        raise KeyError("display")

    with pytest.raises(KeyError):
        run.go("demo", store, 1e9, foreground=show)
    assert run.service.finished
    assert run.fets_at_close == OPEN


def test_log_messages_become_events_and_do_not_flood(store, capsys):
    def log(_):
        logging.getLogger("packhal.drivers").warning("%s has reset", "ADS7950")

    run = serve("demo", store, 4, {1: log, 2: log})
    assert run.said("log") == "ADS7950 has reset"
    assert capsys.readouterr().err == ""


@pytest.mark.slow
@pytest.mark.parametrize(("rig", "seconds"), [("demo", 17), ("demo-hv", 3)])
def test_the_protection_thread_opens_no_file_and_no_database(rig, seconds, store):
    """In a fresh process, so that an import that was put off would show too."""
    audit = (
        "import os, sys, threading\n"
        "def hook(event, args):\n"
        "    if event.startswith(('open', 'import', 'sqlite3.', 'os.')) and "
        "threading.current_thread().name == 'protection':\n"
        "        os.write(2, f'{event} {args[:1]}'.encode())\n"
        "sys.addaudithook(hook)"
    )
    args = ("run", rig, "--speed", "max", "--for", seconds, "--json", "--store", store)
    with started(*args, before=audit) as process:
        out, err = process.communicate(timeout=60)
    assert (process.returncode, err) == (0, "")
    assert len(out.splitlines()) >= 5 * seconds - 2


class SlowStream(io.StringIO):
    def __init__(self):
        super().__init__()
        self.flowing = threading.Event()

    def write(self, text):
        self.flowing.wait(30)
        return super().write(text)


def test_a_blocked_stdout_drops_the_oldest_lines_and_says_so(store, capsys, monkeypatch):
    monkeypatch.setattr(printer, "MOST_WAITING", 10)
    with redirect_stdout(SlowStream()) as stream:
        run = serve("demo", store, 30, {29: lambda _: stream.flowing.set()}, outputs=json_lines)
    lines = stream.getvalue().splitlines()
    (dropped,) = re.findall(r"(\d+) lines of output were dropped", capsys.readouterr().err)
    assert int(dropped) == len(run.records) - len(lines) > 100
    assert json.loads(lines[-1])["time_s"] == run.records[-1].time_s


def test_a_stdout_that_stays_blocked_does_not_hold_up_the_end(store, capsys, monkeypatch):
    monkeypatch.setattr(printer, "CLOSE_TIMEOUT_S", 0.05)
    with redirect_stdout(SlowStream()) as stream:
        run = serve("demo", store, 5, outputs=json_lines)
    stream.flowing.set()
    assert f"{len(run.records)} lines of output were dropped" in capsys.readouterr().err


def test_an_unpaced_simulation_waits_for_its_reader(store, capsys, monkeypatch):
    monkeypatch.setattr(printer, "MOST_WAITING", 10)
    monkeypatch.setattr(printer, "CLOSE_TIMEOUT_S", 0)
    with redirect_stdout(SlowStream()) as stream:
        threading.Timer(0.3, stream.flowing.set).start()
        run = serve("demo", store, 30, outputs=json_lines, unpaced=True)
    times_s = [json.loads(line)["time_s"] for line in stream.getvalue().splitlines()]
    assert times_s == [record.time_s for record in run.records]
    assert capsys.readouterr().err == ""


def test_a_full_stdout_is_a_warning(store):
    class Full(io.StringIO):
        def write(self, text):
            self.tried = True
            raise OSError(28, "No space left on device")

    def wait(_):
        wait_until(lambda: hasattr(stream, "tried"))
        time.sleep(0.05)

    with redirect_stdout(Full()) as stream:
        run = serve("demo", store, 5, {1: wait}, outputs=json_lines)
    assert run.said("output").count("No space left") == 1
    assert run.records[-1].time_s > 4.9


@pytest.mark.slow
@posix
def test_a_closed_stdout_ends_the_run_safely_and_quietly(store):
    with started("run", "demo", "--speed", "max", "--json", "--store", store) as process:
        assert json.loads(process.stdout.readline())["simulated"]
        process.stdout.close()
        assert (process.wait(60), process.stderr.read()) == (1, "")
    assert stored_events(store)[-1].message == "stopped in the safe state: stdout was closed"


def test_the_manual_names_every_field_of_the_record(store):
    manual = (Path(__file__).parents[3] / "docs" / "service.md").read_text(encoding="utf-8")
    record = serve("demo", store, 0.1).records[0]
    assert [
        name
        for name in (*record.as_json(), *record.events[0].as_record())
        if f"`{name}`" not in manual
    ] == []


def test_without_a_terminal_it_prints_events_and_a_status_in_plain_lines(packhal):
    lines = packhal("run", "demo", "--speed", "max", "--for", 130).out.splitlines()
    assert all(line.startswith("SIMULATED ") and line.isprintable() for line in lines)
    assert any("TRIP short_circuit" in line and "both FETs opened" in line for line in lines)
    statuses_s = [float(line.split()[1]) for line in lines if "cells" in line]
    assert max(b - a for a, b in itertools.pairwise(statuses_s)) == pytest.approx(60, abs=0.3)
    assert "stopped in the safe state" in lines[-1]
