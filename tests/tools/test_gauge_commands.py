import csv
import sys

import numpy as np
import pytest

from packhal.bms.gauge import load_cell_model
from packhal.hal import ConfigError
from packhal.tools.gauge.fit import fit_cell
from packhal.tools.gauge.slow_test import CellLog
from packhal.tools.plotting import figure, literal
from support.gauged_pack import CELL_AH, Bench, cell_log, cell_logs, drive, fitted_model

MEASURED = ("time_s", "voltage_v", "current_a", "temperature_c")


def save(log, folder, names=MEASURED):
    path = folder / f"{log.name}.csv"
    rows = np.column_stack([log.columns[name] for name in names])
    np.savetxt(path, rows, "%.6f", ",", header=",".join(names), comments="")
    return path


def rows_of(log, rows):
    return CellLog(log.name, {name: column[rows] for name, column in log.columns.items()})


@pytest.fixture
def model(tmp_path):
    (path := tmp_path / "cell.json").write_text(fitted_model("nmc").to_json())
    return path


@pytest.fixture(scope="module")
def unseen():
    return cell_log("unseen", "nmc", drive(7), soc=0.8, until=0.3, step_s=5, ambient_c=15)


@pytest.mark.parametrize(("chemistry", "half_v"), [("nmc", 3.72), ("lfp", 3.295)])
def test_the_fit_finds_the_cell_that_made_the_logs(chemistry, half_v):
    model = fitted_model(chemistry)
    assert model.chemistry == chemistry
    assert model.capacity_ah == pytest.approx(CELL_AH, rel=0.015)
    assert model.rest_v[100] == pytest.approx(half_v, abs=0.005)
    assert model.error_v < 0.005


def test_fit_needs_no_soc_ref_charge_log_or_temperature(packhal, tmp_path, unseen):
    log = save(unseen, tmp_path, MEASURED[:3])
    slow, out, plot = save(cell_logs("nmc")[0], tmp_path), tmp_path / "my.json", tmp_path / "a.svg"
    options = ("--discharge", slow, "--rated-ah", CELL_AH, "--out", out, "--credit", "me")
    result = packhal("gauge", "fit", log, *options, "--plot", plot)
    assert result.status == 0
    assert "mV RMS  unseen.csv" in result.out
    assert "add a log from the cold" in result.out
    assert "add a slow charge" in result.out
    assert plot.read_text().startswith("<?xml")
    model = load_cell_model(out)
    assert model.credit == "me"
    assert str(tmp_path) not in model.made_by
    assert model.rest_v[100] == pytest.approx(3.72, abs=0.015)
    first = out.read_bytes()
    (record,) = packhal("gauge", "fit", log, *options, "--json").records
    assert record["logs"][0]["rms_error_v"] < 0.005
    assert out.read_bytes() == first


def test_logs_that_cannot_serve_are_named():
    discharge, charge, warm, _ = cell_logs("nmc")
    tenfold = CellLog("warm", warm.columns | {"current_a": 10 * warm.columns["current_a"]})
    mirrored = CellLog("charge", charge.columns | {"current_a": -charge.columns["current_a"]})
    for slow, log, rated_ah, complaint in (
        (charge, warm, CELL_AH, "charge is not a whole discharge"),
        (discharge, warm, 4200, "Check --rated-ah"),
        (discharge, warm, float("nan"), "rated capacity"),
        (warm, warm, CELL_AH, "warm is not a slow discharge"),
        (mirrored, warm, CELL_AH, "sign of the current"),
        (discharge, rows_of(warm, slice(20)), CELL_AH, "too little of the cell under load"),
        (discharge, tenfold, CELL_AH, "same cell"),
    ):
        with pytest.raises(ConfigError, match=complaint):
            fit_cell(slow, None, [log], rated_ah=rated_ah)


def test_replay_writes_a_row_for_each_row_and_never_sees_the_truth(
    packhal, tmp_path, model, unseen
):
    blind, told, plot = tmp_path / "blind.csv", tmp_path / "told.csv", tmp_path / "a.png"
    result = packhal("gauge", "replay", save(unseen, tmp_path), "--cell", model, "--out", blind)
    assert result.status == 0
    assert "points RMS" not in result.out
    log = save(unseen, tmp_path, (*MEASURED, "soc_ref"))
    options = ("--cell", model, "--out", told, "--plot", plot, "--json")
    (record,) = packhal("gauge", "replay", log, *options).records
    assert told.read_bytes() == blind.read_bytes()
    assert plot.read_bytes().startswith(b"\x89PNG")

    rows = list(csv.DictReader(told.read_text().splitlines()))
    assert [float(row["time_s"]) for row in rows] == pytest.approx(unseen.columns["time_s"])
    errors = np.array([float(row["soc"]) for row in rows]) - unseen.columns["soc_ref"]
    assert record["rms_error"] == pytest.approx(np.sqrt(np.mean(errors**2)), abs=1e-4)
    assert record["rms_error"] < 0.01
    assert record["within_2_sigma"] > 0.9
    assert "points RMS" in packhal("gauge", "replay", log, "--cell", model).out


def test_replay_leaves_rows_empty_until_there_is_a_cell(packhal, tmp_path):
    log, out = tmp_path / "log.csv", tmp_path / "out.csv"
    log.write_text("time_s,voltage_v,current_a\n0,0,0\n1,3.6,0\n")
    assert packhal("gauge", "replay", log, "--cell", "a123-26650", "--out", out).status == 0
    _, nothing, full = out.read_text().splitlines()
    assert nothing == "0.0,,,,,"
    assert float(full.split(",")[1]) > 0.99


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (("--cell", "nca"), "--rated-ah"),
        (("--cell", "lead"), "panasonic-18650pf"),
        (("--out", "log.csv"), "also the input"),
        (("--plot", "a.txt"), "must end in"),
        (("--plot", "nowhere/a.png"), "folder does not exist"),
        (("--plot", "a.png", "--out", "a.png"), "same file"),
        (("--rated-ah", "0"), "above 0"),
        (("--out", "old.csv"), "line 3"),
    ],
)
def test_a_bad_replay_says_why_and_loses_nothing(
    packhal, tmp_path, monkeypatch, options, complaint
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text("time_s,voltage_v,current_a\n0,3.3,0\n1,33,0\n2,3.3,0\n")
    (tmp_path / "old.csv").write_text("time_s,soc,soc_sigma,kept")
    result = packhal("gauge", "replay", "log.csv", "--cell", "a123-26650", *options)
    assert result.status == 2
    assert complaint in result.err
    assert (tmp_path / "old.csv").read_text() == "time_s,soc,soc_sigma,kept"


def test_a_plot_without_matplotlib_says_what_to_install(packhal, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    result = packhal(
        "gauge", "replay", "a.csv", "--cell", "a123-26650", "--plot", tmp_path / "a.png"
    )
    assert result.status == 1
    assert ".[lab]" in result.err


def test_users_text_in_a_plot_stays_text(tmp_path):
    name = "_$\\nonsense{$\x1b"
    with figure(tmp_path / "a.svg", title=name) as (axes,):
        axes.plot([0, 1], label=literal(name))
        assert len(axes.legend().texts) == 1
    assert "nonsense" in (tmp_path / "a.svg").read_text()


def service_log():
    """It starts on charge, goes on to a discharge to near empty, and has no slow test."""
    bench = Bench(series=1, parallel=1, capacity_ah=CELL_AH, soc=0.5, capacity_spread=0)
    bench.pack.connect_charger(2.0, 4.2)
    samples, currents = [bench.step(30)], drive(3)
    while bench.pack.current_a > 0.08:
        samples.append(bench.step(30))
    while bench.pack.socs[0] > 0.02:
        bench.draw(next(currents) / 2)
        samples.append(bench.step(20))
    rows = np.array([(s.time_s, s.cells_v[0], s.current_a, s.temperature_c) for s in samples])
    return CellLog("service", dict(zip(MEASURED, rows.T, strict=True)))


def test_fit_works_from_ordinary_service(packhal, tmp_path):
    log, out = save(service_log(), tmp_path), tmp_path / "my.json"
    (record,) = packhal("gauge", "fit", log, "--rated-ah", 4.4, "--out", out, "--json").records
    assert record["slow_discharge_ah"] is None
    model = load_cell_model(out)
    assert model.capacity_ah == pytest.approx(CELL_AH, rel=0.03)
    assert model.rest_v[100] == pytest.approx(3.72, abs=0.02)


@pytest.mark.slow
def test_fit_reads_a_store(packhal, tmp_path):
    rig, store, out = tmp_path / "rig.toml", tmp_path / "pack.db", tmp_path / "my.json"
    rig.write_text(
        'version = 1\npack = {chemistry = "lfp", cells = 6, capacity_ah = 10}\n'
        'tida00449 = {i2c = "simulated"}\nsimulation = {current_a = -10}\n'
    )
    assert packhal("run", rig, "--store", store, "--for=310", "--speed=max").status == 0
    result = packhal("gauge", "fit", store, "--rated-ah", 10, "--out", out)
    assert "the capacity and the curve there are a guess" in result.out
    assert load_cell_model(out).chemistry == "lfp"
    before = store.read_bytes()
    assert "not an earlier" in packhal("gauge", "fit", out, "--rated-ah", 10, "--out", store).err
    assert store.read_bytes() == before


def test_slow_tests_give_their_own_direction_and_bound_the_capacity(packhal, tmp_path):
    def unsigned(log, volts=0.0):
        changes = {
            "current_a": abs(log.columns["current_a"]),
            "voltage_v": log.columns["voltage_v"] + volts,
        }
        return save(CellLog(log.name, log.columns | changes), tmp_path)

    discharge, charge, warm, _ = cell_logs("nmc")
    # This log's voltage falls too slowly for its current, which would suit a far larger cell.
    short = rows_of(warm, slice(200))
    wrong = CellLog("warm", short.columns | {"current_a": 1.8 * short.columns["current_a"]})
    slow = ("--discharge", unsigned(discharge), "--charge", unsigned(charge, 0.5))
    options = ("--rated-ah", CELL_AH, "--out", tmp_path / "my.json", "--json")
    (record,) = packhal("gauge", "fit", save(wrong, tmp_path), *slow, *options).records
    assert record["capacity_ah"] == pytest.approx(CELL_AH, rel=0.01)
    assert record["hysteresis_v"] < 0.05
    assert any("mV of hysteresis, which makes no sense" in text for text in record["warnings"])


def test_replay_follows_a_packs_weakest_cell_and_scores_what_was_shown(packhal, tmp_path):
    bench, log = Bench(series=3, chemistry="lfp", soc=1.0, soc_spread=0), tmp_path / "pack.csv"
    bench.pack.weaken_cell(2, capacity=0.8, resistance=1)
    samples = [bench.step(0)]
    bench.draw(-6)
    while min(bench.pack.cells_v) > 2.5:
        samples.append(bench.step(30))
    rows = (",".join(map(str, (s.time_s, s.current_a, *s.cells_v))) for s in samples)
    log.write_text("\n".join(["time_s,current_a,cell1_v,cell2_v,cell3_v", *rows]))
    call = ("gauge", "replay", log, "--cell", "LiFePO4", "--rated-ah", 12.6)
    (record,) = packhal(*call, "--json").records
    assert record["weak_cells"] == [2]
    assert record["capacity_ah"] == pytest.approx(0.8 * 12.6, rel=0.04)
    assert record["shown_at_cut_off"] < 0.03
    # At first, nothing says that one cell holds 2.5 Ah less.
    assert 0.5 < record["remaining_rms_error_ah"] < 2.5
    assert 0.02 < record["shown_rms_error"] < 0.1
    assert "cut-offs    1" in packhal(*call).out
