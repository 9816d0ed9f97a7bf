import pytest

from packhal import open_rig
from packhal.fakes.faults import BusFault
from packhal.tools.reading import read_once
from support.wired_rigs import command, init_rig, on_ftdi


def test_read_closes_the_switches_only_on_request(tmp_path):
    rig = init_rig(tmp_path, "ftdi", ["tida01513"])
    rig.write_text(rig.read_text(encoding="utf-8") + "[insulation]\nmax_phase_s = 0.5\n")
    with on_ftdi(rig) as boards:
        assert "R+" not in command(tmp_path, "read", rig)[1]
        assert not boards.a_switch_has_closed
        status, out, _ = command(tmp_path, "read", rig, "--insulation")
        assert boards.tida01513.switch_history[-1][1:] == (False, False)
    assert (status, boards.violations) == (0, [])
    assert float(out.split("R+")[1].split("kΩ")[0]) == pytest.approx(800, rel=0.02)


def test_solve_reads_what_capture_records(tmp_path, packhal):
    path = tmp_path / "bridge.csv"
    (captured,) = packhal("capture", "demo-hv", "--insulation", "-o", path, "--json").records
    (solved,) = packhal("insulation", "solve", path, "--json").records
    for result in (captured["insulation"], solved):
        assert (result["r_pos_ohm"], result["r_neg_ohm"]) == pytest.approx((5e6, 8e6), rel=0.02)
    assert "exists" in packhal("capture", "demo-hv", "--insulation", "-o", path).err


def test_a_bridge_that_fails_is_a_failure_and_hides_no_other_board():
    with open_rig("demo-hv") as rig:
        rig.simulation.buses["tida01513.spi"].faults.inject(BusFault.UNPLUGGED, count=None)
        reading = read_once(rig, insulation=True)
    assert "the insulation was not measured" in reading.failures[-1]
    assert reading.sensors["tida03050_current_a"] == pytest.approx(-120, rel=0.05)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("read demo --insulation", "needs a rig with an insulation bridge"),
        ("capture demo --insulation", "needs a rig with an insulation bridge"),
        ("capture demo-hv tida01513 --for 1", "capture --insulation"),
        ("capture demo-hv tipd201 --insulation", "not this rig's insulation bridge"),
        ("capture demo-hv --insulation --for 5m", "leave out"),
        ("capture demo-hv --insulation -o a.npy", "must end in .csv"),
    ],
)
def test_a_bad_call_writes_nothing(tmp_path, monkeypatch, packhal, args, message):
    monkeypatch.chdir(tmp_path)
    outcome = packhal(*args.split())
    assert (outcome.status, message in outcome.err, list(tmp_path.iterdir())) == (2, True, [])
