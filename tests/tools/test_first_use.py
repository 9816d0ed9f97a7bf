"""What the commands say where a newcomer would otherwise be misled."""

import pytest

from packhal.tools.service import store_writer
from packhal.tools.store.live import running_services
from support.service import Run
from support.waiting import wait_until
from support.wired_rigs import edit_rig, init_rig, on_ftdi


@pytest.fixture
def said_during_a_run(tmp_path, packhal, monkeypatch):
    """The output of a command that is given once a record satisfies `ready`."""
    monkeypatch.setattr(store_writer, "_REQUEST_POLL_S", 0.01)

    def said(simulation, ready, *command):
        def foreground():
            wait_until(lambda: run.records and ready(run.records[-1]) and running_services())
            outcomes.append(packhal(*command))

        rig, run, outcomes = init_rig(tmp_path, "simulated", ["tida00449"]), Run(), []
        rig.write_text(f"{rig.read_text('utf-8')}[simulation]\n{simulation}\n", "utf-8")
        run.go(rig, tmp_path / "rig.db", 1e9, foreground=foreground)
        return outcomes[0].out

    return said


@pytest.mark.parametrize(
    ("cells", "chip"), [(5, "bq76920"), (6, None), (10, None), (11, "bq76940")]
)
def test_init_says_when_the_cells_need_another_board(tmp_path, packhal, cells, chip):
    out = packhal("init", tmp_path / "rig.toml", "--cells", cells).out
    assert (f"a board with a {chip}" in out) if chip else ("takes only" not in out)


@pytest.mark.parametrize(("direction", "current_a"), [("charge", -5), ("discharge", 5)])
def test_off_says_why_its_fet_is_still_closed(said_during_a_run, direction, current_a):
    out = said_during_a_run(
        f"current_a = {current_a}", lambda record: abs(record.current_a or 0) > 4, "off", direction
    )
    assert f" {direction} FET closed only while the current flows the other way" in out
    assert out.count("other way") == 1


def test_clear_names_a_fault_that_it_cannot_end(said_during_a_run):
    out = said_during_a_run("ambient_c = -5", lambda record: record.faults, "clear")
    assert "no fault is latched; waiting to recover: charge_cold" in out


def test_a_wrong_serial_number_is_not_blamed_on_the_cable_alone(tmp_path, packhal):
    rig = init_rig(tmp_path, "ftdi", ["tipd201"])
    with on_ftdi(rig):
        edit_rig(rig, "232h/", "232h:OTHER/")
        assert "check its cable, and its address" in packhal("doctor", rig).out
