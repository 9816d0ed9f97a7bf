"""What the pages say about real runs of each kind of rig."""

import re
from dataclasses import replace
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len

from packhal.tools.dashboard.model import HISTORY_S, Model
from packhal.tools.dashboard.pages import Position, draw
from packhal.tools.dashboard.plots import plots_panel
from packhal.tools.dashboard.text import FAINT, clock, prefixed
from support.runs import ALL_BOARDS, event, record_run, simulated_rig, unplug_at_3_s

PAGES = ("overview", "events", "details")


@cache
def _demo():
    return record_run("demo", 30)


def _model(run, until_s=1e9):
    info, records = run
    records = [record for record in records if record.time_s <= until_s]
    model = Model(info, records[-1])
    model.remember(records)
    model.events.extend(event for record in records for event in record.events)
    return model


def _rows(model, page="overview", size=(80, 24), offset=0):
    lines = draw(model, Position(page, offset), [], *size)
    return ["".join(text for text, _ in line) for line in lines]


def _text(model, page="overview", **more):
    return re.sub(" +", " ", "\n".join(_rows(model, page, **more)))


def test_the_demo_shows_each_cell_its_balancing_and_the_pack():
    model = _model(_demo())
    model.record = record = replace(model.record, balancing=(3, 8))
    text = _text(model)
    for cell, cell_v in enumerate(record.cells_v, 1):
        mark = "bal" if cell in (3, 8) else "(?!bal)"
        assert re.search(f"^ ?{cell} ━+╸?·* {cell_v:.3f} {mark}", text, re.MULTILINE)
    for expected in (
        "SIMULATED",
        "OK Charging balancing cells 3, 8",
        "Cells 2.75–4.25 V",
        f"Charge {100 * record.soc:.0f} % ± {100 * record.soc_sigma:.1f}",
        f"Current {record.current_a:+.2f} A",
        f"Max discharge {record.discharge_limit_a:.1f} A",
        "Discharge FET closed",
        "link ok",
        "0:00:10 trip short circuit",
    ):
        assert expected in text


def test_a_trip_says_why_a_fet_is_open_and_what_it_waits_for():
    text = _text(_model(_demo(), 11))
    assert re.search("FAULT short circuit .*the monitor saw a short circuit", text)
    assert "waiting for the load to be removed" in text
    assert "Discharge FET OPEN short circuit" in text
    assert "Action: both FETs opened" in _text(_model(_demo(), 11), "events")


def test_bars_span_the_limits_and_words_mark_what_colour_does():
    model = _model(_demo())
    cells_v = (2.6, 2.75, 2.8, 3.5, 3.5, 4.23, 4.25, 4.4, 3.5, 3.5)
    model.record = replace(model.record, cells_v=cells_v, weak_cells=(5,), balancing=())
    rows = [row[:37] for row in _rows(model)[4:12]]
    assert [row[32:].strip() for row in rows] == [
        "LOW",
        "LOW",
        "low",
        "",
        "weak",
        "high",
        "HIGH",
        "HIGH",
    ]
    assert [row.count("━") for row in rows] == [0, 0, 1, 11, 11, 22, 23, 23]


@pytest.mark.parametrize(
    ("boards", "cells", "seconds", "expected"),
    [
        (("tida00449",), 3, 4, " 3 ━"),
        (("tida00449_uart",), 10, 5, "its own firmware protects it.*Current — the counter's unit"),
        (ALL_BOARDS, 15, 5, r"Verdict ok \d\d\.\d kΩ/V.*15 ━.*TIPD201 -2\.00\d A \d+\.\d+ V"),
        (ALL_BOARDS, 10, 1, r"TIPD201 battery \d+\.\d+ V"),
        (ALL_BOARDS[1:], 10, 5, r"Voltage 40\d\.\d\d V.*Y capacitance .*nF"),
        (("tida03050",), 10, 2.5, r"Battery.*Current [+-]0\.\d\d A"),
        (("tida01513",), 10, 5, r"Voltage (400|399)\.\d\d V"),
    ],
    ids=range(7),
)
def test_every_kind_of_rig_fits_80_by_24_from_its_first_cycle(
    tmp_path, boards, cells, seconds, expected
):
    run = record_run(simulated_rig(tmp_path, boards, cells=cells), seconds)
    for until_s in (run[1][0].time_s, seconds):
        text = _text(_model(run, until_s))
        assert "↓ more" not in text
        assert re.search("Events.*started|Events.*trips set", text, re.DOTALL)
        assert "None" not in text + _text(_model(run, until_s), "details", size=(80, 80))
    assert re.search(expected, text, re.DOTALL), text


def test_a_lost_link_shows_no_old_value_and_gives_the_reason():
    model = _model(record_run("demo", 7.5, unplug_at_3_s), 6.5)
    text = _text(model)
    assert "LINK LOST" in text
    assert "Voltage — no answer from monitor" in text
    assert "Charge FET UNKNOWN" in text
    assert not re.search(r"\d\.\d{3} ", text.partition("Events")[0])
    assert model.record.reasons["cells_v"] in _text(model, "details", size=(200, 24))


def test_a_pack_that_has_reached_stop_at_is_ok():
    model = _model(_demo())
    stopped = {"charge_fet": False, "current_a": 0.0, "charge_limit_reason": "stop_at"}
    model.record = replace(model.record, reasons={"charge_fet": "stop_at"}, **stopped)
    assert "OK Resting, charged to stop_at" in _text(model)


def test_the_routine_test_of_the_sense_wires_leaves_it_ok():
    model = _model(_demo())
    model.record = replace(model.record, current_a=0.0, reasons={"sense_wires": "being tested"})
    assert "OK Resting" in _text(model)


def test_it_is_not_ok_while_something_cannot_be_measured():
    model = _model(_demo())
    model.record = replace(model.record, current_a=None, reasons={"current_a": "it is clipped"})
    assert "UNSURE No current it is clipped" in _text(model)


@pytest.mark.parametrize(
    ("state", "words"), [("stale", "No protection cycle for 7 s"), ("stopped", "not running")]
)
def test_old_data_is_marked_on_every_page_and_faded(state, words):
    model = replace(_model(_demo()), state=state, age_s=7.0)
    for page in PAGES:
        header, banner = _rows(model, page)[:2]
        assert state.upper() in header
        assert "link ok" not in header
        assert words in banner
    readings = draw(model, Position(), [], 80, 24)[3:14]
    assert {style for line in readings for text, style in line if text.strip()} == {FAINT}


def test_a_real_rig_is_not_called_simulated_and_dates_its_events():
    model = _model(_demo())
    model.info = model.info.model_copy(update={"simulated": False})
    model.events.clear()
    model.events.append(event("too high", unix_s=1_750_000_000))
    assert "SIMULATED" not in _text(model)
    assert re.search(r"Jun 1[56] \d\d:\d\d:40 trip", _text(model))


@given(st.text(max_size=200), st.sampled_from(PAGES), st.integers(1, 200), st.integers(1, 60))
def test_any_text_in_any_window_gives_printable_lines_that_fit(text, page, width, height):
    model = _model(_demo(), 11)
    model.info = model.info.model_copy(update={"name": text, "rig_file": text})
    model.record = replace(model.record, reasons=dict.fromkeys(model.record.reasons, text))
    model.events.append(event(text, cause=text))
    rows = _rows(model, page, (width, height))
    assert len(rows) == height
    assert all(row.isprintable() and cell_len(row) <= width for row in rows)


def test_a_long_name_cannot_push_the_simulated_mark_off():
    model = _model(_demo())
    model.info = model.info.model_copy(update={"name": "電" * 64})
    assert "SIMULATED" in _rows(model)[0]


def test_a_small_window_scrolls_to_the_end_and_no_further():
    model = _model(_demo())
    assert "↓ more" in _text(model, size=(50, 16))
    end = _text(model, size=(50, 16), offset=999)
    assert "Events" in end
    assert "↓ more" not in end


def test_a_plot_keeps_a_spike_and_leaves_a_gap():
    info, records = _demo()
    model = Model(info)
    currents_a = [0.0] * 300 + [-80.0] + [0.0] * 19 + [None] * 40 + [0.0] * 20
    model.remember(replace(records[-1], time_s=t, current_a=a) for t, a in enumerate(currents_a))
    title, top, bottom = ("".join(t for t, _ in line)[:25] for line in plots_panel(model, 80, 3))
    assert title.endswith("6 min")
    assert top == "  0.0 " + "⠉" * 15 + "⡏  ⠉"
    assert bottom == "-80.0 " + " " * 15 + "⡇   "


def test_history_is_bounded_and_starts_again_with_a_new_run():
    info, records = _demo()
    model = Model(info)
    model.remember(replace(records[-1], time_s=step / 5) for step in range(10 * HISTORY_S))
    assert [record.time_s for record in model.history] == list(range(HISTORY_S, 2 * HISTORY_S))
    model.remember(records[:1])
    assert len(model.history) == 1


def test_amounts():
    assert [prefixed(v, "Ω") for v in (4.7e6, 999.9e3, 55.52, 4e-7)] == [
        "4.70 MΩ",
        "1.00 MΩ",
        "55.5 Ω",
        "400 nΩ",
    ]
    assert [clock(s) for s in (59.9, 3661, 90061)] == ["0:00:59", "1:01:01", "1d 01:01:01"]
