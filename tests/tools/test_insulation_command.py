import pytest

from packhal.bms.insulation import Estimate, InsulationResult, Status
from packhal.tools import insulation
from support.bridge_traces import DATA

DRIVING = DATA / "driving.csv"


def solved(packhal, *args):
    outcome = packhal("insulation", "solve", *args, "--json")
    assert (outcome.status, outcome.err) == (0, "")
    return outcome.records[0]


def test_json(packhal):
    record = solved(packhal, DRIVING)
    expected = {"r_pos_ohm": 2e6, "r_neg_ohm": 1e6, "capacitance_f": 0.8e-6, "ohm_per_volt": 2605}
    assert {name: record[name] for name in expected} == pytest.approx(expected, rel=0.01)
    assert record["r_pos_low_ohm"] < 2e6 < record["r_pos_high_ohm"]
    assert (record["status"], record["reason"]) == ("ok", None)


def test_a_fault_exits_0_and_prints_no_number_for_what_is_hidden(packhal):
    record = solved(packhal, DATA / "short_pos.csv")
    assert (record["status"], record["r_neg_ohm"], record["capacitance_f"]) == ("fault", None, None)
    lines = packhal("insulation", "solve", DATA / "short_pos.csv").out.splitlines()
    assert lines[0] == "status         fault: dead short from the positive terminal to the chassis"
    assert lines[2].startswith("R+             under ")
    assert lines[3] == "R-             cannot be observed"


def test_text():
    result = InsulationResult(
        status=Status.OK, r_pos=Estimate(999.9e3, 950e3, 1.05e6), r_neg=Estimate(None, 2e9)
    )
    assert insulation.describe_result(result).splitlines()[:3] == [
        "status         ok",
        "R+             1 MΩ      (95 %: 950 kΩ to 1.05 MΩ)",
        "R-             over 2 GΩ",
    ]


def test_options(packhal):
    doubled = solved(packhal, DRIVING, "--series-ohm", 2.36e6, "--feedback-ohm", 1e4)
    assert doubled["r_pos_ohm"] == pytest.approx(4e6, rel=0.01)
    assert solved(packhal, DRIVING, "--warning-ohm-per-volt", 3000)["status"] == "warning"
    assert "too low" in solved(packhal, DRIVING, "--min-battery-v", 500)["reason"]
    assert "not settled" in solved(packhal, DRIVING, "--method", "equation-8")["reason"]


def test_a_trace_as_a_spreadsheet_saves_it(packhal, tmp_path):
    path = tmp_path / "trace.csv"
    text = DRIVING.read_text().upper().replace(",", ";").replace(".", ",")
    path.write_text(f"Bench 3\n{text}\n\n", encoding="utf-16")
    assert solved(packhal, path) == solved(packhal, DRIVING)


def test_a_trace_too_short_to_solve_is_unknown(packhal, tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text("\n".join(DRIVING.read_text().splitlines()[:2]))
    assert solved(packhal, path)["status"] == "unknown"


@pytest.mark.parametrize(
    ("edit", "text"),
    [
        (lambda lines: [lines[0].replace("s2", "x"), *lines[1:]], "s2"),
        (lambda lines: [*lines[:5], *lines[4:]], "line 6"),
        (lambda lines: [*lines[:5], "0.0225,0,0,2500,2500,380", *lines[6:]], "line 6"),
        (lambda lines: lines, "at most 800 samples"),
    ],
)
def test_a_bad_file_exits_2_and_says_where(packhal, tmp_path, monkeypatch, edit, text):
    monkeypatch.setattr(insulation, "MAX_SAMPLES", 800)
    path = tmp_path / "trace.csv"
    path.write_text("\n".join(edit(DRIVING.read_text().splitlines())))
    outcome = packhal("insulation", "solve", path)
    assert (outcome.status, outcome.out) == (2, "")
    assert text in outcome.err


def test_a_bad_option_exits_2(packhal):
    outcome = packhal("insulation", "solve", DRIVING, "--resistor-tolerance", 1)
    assert outcome.status == 2
    assert "1 % is 0.01" in outcome.err


@pytest.mark.parametrize("option", ["--series-ohm", "--feedback-ohm", "--amplifier-gain"])
def test_no_value_of_a_part_breaks_the_arithmetic(packhal, option):
    values = (1e-300, 1, 1e15, 1e300)
    statuses = [packhal("insulation", "solve", DRIVING, option, value).status for value in values]
    assert statuses == [2, 0, 0, 2]
