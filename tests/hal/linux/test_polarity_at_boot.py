"""Whole commands after a `gpio=23,24=op,dl,pd` line of config.txt has driven the switch lines."""

from contextlib import contextmanager

import pytest

from support.benches.linux import open_bench
from support.wired_rigs import command, init_rig, wire_pi

pytestmark = pytest.mark.slow


@contextmanager
def booted(rig, *, active_low, model):
    with open_bench(model=model) as bench:
        boards = wire_pi(bench.pi, rig, active_low=active_low)
        for pin in (23, 24):
            bench.pi.resistors[pin] = active_low
            bench.kernel.drive_at_boot(pin, False)
        bench.pi.pin_log.clear()
        yield bench, boards.tida01513


@pytest.mark.parametrize(
    ("model", "args"), [(4, ["run", "--for", 1]), (5, ["read"]), (5, ["safe"]), (4, ["doctor"])]
)
def test_active_low_switches_are_let_go_and_the_rig_file_is_refused(tmp_path, model, args):
    rig = init_rig(tmp_path, "pi", ["tida01513"])
    with booted(rig, active_low=True, model=model) as (bench, board):
        assert board.commanded == (True, True)
        status, out, err = bench.call(command, tmp_path, *args, rig)
        assert status != 0
        assert "active_low" in out + err
        assert [entry for entry in bench.pi.pin_log if entry[0] == "drive"] == []
        assert board.commanded == (False, False)


def test_active_high_switches_are_accepted_and_never_close(tmp_path):
    rig = init_rig(tmp_path, "pi", ["tida01513"])
    with booted(rig, active_low=False, model=5) as (bench, board):
        assert bench.call(command, tmp_path, "safe", rig)[0] == 0
        assert not any(s1 or s2 for _, s1, s2 in board.switch_history)
