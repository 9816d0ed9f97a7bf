"""Made-up values, laid out as testers, chargers and loggers export them."""

import gzip
from datetime import datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packhal.hal import ConfigError
from packhal.tools.tables import (
    TableOptions,
    open_cell_log,
    open_pack_log,
    read_cell_log,
)

PLAIN = "Time (s),Voltage (V),Current (A)"


@pytest.fixture
def saved(tmp_path):
    def save(*lines):
        (tmp_path / "log").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / "log"

    return save


@pytest.fixture
def log(saved):
    def read(*lines, **options):
        with open_cell_log(saved(*lines), TableOptions(**options)) as rows:
            return list(rows)

    return read


def column(rows, index):
    return [row[index] for row in rows]


# A rest at 4.1 V, then 2 A of discharge for two minutes, at 25 °C.
EXPORTS = {
    "arbin, probe after its unit": """\
Test_Time(s),Date_Time,Step_Time(s),Current(A),Voltage(V),Temperature (C)_1,Temperature (C)_2
0,1/2/2025 9:00,0,0,4.1,24,26
60,1/2/2025 9:01,60,-2,4,24,26
120,1/2/2025 9:02,120,-2,3.9,24,26""",
    "basytec": """\
~Resultfile
~Start of Test: 02.01.2025 09:00:00
~Time[min]\tt-Step[min]\tCommand\tU[V]\tI[A]\tT1[°C]\tState
0\t0\tPause\t4,1\t0\t25\t3
1\t1\tDischarge\t4\t-2\t25\t1
2\t2\tDischarge\t3,9\t-2\t25\t1""",
    "biologic": """\
BT-Lab ASCII FILE
\t|I| = 9000 mA
mode\ttime/s\tcontrol/mA\t|I|/mA\tEwe/V\tEcell/V\t<I>/mA\tTemperature/°C\t
3\t01/20/2025 09:00:00.5\t0\t0\t4.2\t4.1E+000\t0\t25
1\t01/20/2025 09:01:00.5\t0\t2000\t4.1\t4.0E+000\t-2.0E+003\t25
1\t01/20/2025 09:02:00.5\t0\t2000\t4.0\t3.9E+000\t-2.0E+003\t25""",
    "digatron": """\
Status,Timestamp,Program Duration#s,Step Duration#s,Voltage#V,Current#A,LogTemp001#°C
PAU,2025-01-02 09:00:00,0,0,4.1,0,25
CC_DCH,2025-01-02 09:01:00,60,0,4,-2,25
CC_DCH,2025-01-02 09:02:00,120,60,3.9,-2,25""",
    "gamry": """\
EXPLAIN
TIME\tLABEL\t9:00:00\tTime
CURVE\tTABLE\t3
\tPt\tT\tVf\tIm\tVu\tOver\tTemp
\t#\ts\tV vs. Ref.\tA\tV\tbits\tdeg C
\t0\t0\t4.1E+000\t0\t0\t....\t25
\t1\t60\t4.0E+000\t-2\t0\t....\t25
\t2\t120\t3.9E+000\t-2\t0\t....\t25""",
    "landt": """\
cell id: ,,,,
date_time_iso_string,test_time_s,current_A,voltage_V,temperature_1_C,temperature_2_C,step_name
01/20/2025 09:00:00,0,0,4.1,25,0,rest,
01/20/2025 09:01:00,60,-2,4,25,0,discharge CC,
01/20/2025 09:02:00,120,-2,3.9,25,0,discharge CC,""",
    "maccor in minutes": """\
Rec\tTestTime\tCurrent [A]\tVoltage [V]\tMd\tDPT Time\tTemp 1
1\t0.0\t0\t4.1\tR\t1/2/2025 11:59:00 AM\t25
2\t1.0\t2\t4\tD\t1/2/2025 12:00:00 PM\t25
3\t2.0\t2\t3.9\tD\t1/2/2025 12:01:00 PM\t25""",
    "maccor in seconds": """\
Rec#\tTest (Sec)\tStep (Sec)\tAmps\tVolts\tState\tDPt Time\tEV Temp (C)\tAux #1\t Units
1\t0\t0\t0\t4.1\tR\t01/20/2025 23:59:00\t20\t25\tC
2\t60\t0\t-2\t4\tD\t01/21/2025\t20\t25\tC
3\t120\t60\t-2\t3.9\tD\t01/21/2025 00:01:00\t20\t25\tC""",
    "neware, flat": """\
Step Type,Time,Cumulative Time,Current(A),Voltage(V),T1(℃)
Rest,00:00:00,00:00:00,0,4.1,25
CC DChg,00:00:00,00:01:00,-2,4,25
CC DChg,00:01:00,00:02:00,-2,3.9,25""",
    "neware, nested": """\
Cycle Index,Chg. Cap.(Ah),Chg. Time
,Step Index,Step Type,Step Time,End Voltage(V)
,,DataPoint,Time,Total Time,Current(A),Voltage(V),V1(V),T1(?),CPU(?)
1,0.5,00:02:00,1,1,Rest,00:00:20,4.1,4.1,9
,,1,00:00:00,00:00:00,0,4.1,0,25,30
,2,CC DChg,00:02:00,3.9
,,2,00:00:00,00:01:00,-2,4,0,25,30
,,3,00:01:00,00:02:00,-2,3.9,0,25,30""",
    "neware, with only the step's time": """\
Status,Cur(mA),Vol(mV),Temperature(C),Time(H:M:S:ms),Realtime
Rest,0,4100,25,0:00:00:000,2025-01-02 09:00:00
CC_DChg,-2000,4000,25,0:01:00:000,2025-01-02 09:01:00
CC_DChg,-2000,3900,25,0:00:00:000,2025-01-02 09:02:00""",
    "novonix": """\
[Summary]
Capacity (Ah): 5
[Data]
Date and Time,Run Time (min),Step Time (min),Current (A),Potential (V),Temperature (°C)
2025-01-02 09:00:00,0,0,0,4.1,25
2025-01-02 09:01:00,1,0,-2,4,25
2025-01-02 09:02:00,2,1,-2,3.9,25""",
    "pec": """\
ReqYear,Test,CellNr
2025,7,1
Test,Total Time (Hours in hh:mm:ss.xxx),Voltage (mV),Current (mA),Ambient temperature (°C),\
Cell surface temperature (°C)
7,00:00:00.000,4100,0,20,25
7,00:01:00.000,4000,-2000,20,25
7,00:02:00.000,3900,-2000,20,25""",
    "zketech": """\
---EB Tester Software---
*Step,Mode,Capacity,Energy
*1-1,D-CC,0.1,0.4
Time(S),Cur(A),Vol(V),Temp(C)
0,0,4.1,25
60,2,4,25
120,2,3.9,25""",
    "a logger's aligned columns": """\
Time (s)   Vbat (V)   Ibat (mA)   Tbat (C)
0   4.1   0   25
60   4.0   -2000   25
120   3.9   -2000   25""",
    "in german": """\
Zeit [s];Spannung [V];Strom [A];Temperatur [°C];Zustand
0;4,1;0;25;Pause
60;4,0;2;25;Entladen
120;3,9;2;25;Entladen""",
}


@pytest.mark.parametrize("tester", EXPORTS)
def test_exports_load_with_no_options(log, tester):
    assert log(EXPORTS[tester]) == [
        (0, 4.1, 0, 25, None),
        (60, 4, -2, 25, None),
        (120, 3.9, -2, 25, None),
    ]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["[Data]", "Run Time (h),Current (A),Spanning (V)", "0,0,4"], "line 2.*'Spanning .V.'"),
        (["Time of test,today", "a,b,c", "0,4,0"], "line 2: .* time_s among 'a', 'b', 'c'"),
        (["Step Time\tAmps\tCell Pot", "0\t0\t4"], "voltage_v among 'Step Time', 'Amps'"),
        ([PLAIN, "0,41,0"], "looks like a pack"),
        ([PLAIN, "0,4,0", "1e300,4,0"], "line 3: time_s is 1e.300"),
        ([PLAIN + "," * 60_000, "0,4,0"], "limit of 16384 columns"),
    ],
)
def test_a_refusal_names_the_true_cause(log, lines, message):
    with pytest.raises(ConfigError, match=message):
        log(*lines)


def test_endless_blank_lines_are_refused(tmp_path):
    (tmp_path / "log").write_bytes(gzip.compress(f"{PLAIN}\n0,4,0".encode() + b"\n" * 2**21))
    with pytest.raises(ConfigError, match="empty rows"):
        read_cell_log(tmp_path / "log")


def test_a_long_test_plan_in_the_title_is_no_header(log):
    plan = ["rec_type Time Ecell I", "rec_value 1 5 10", "rec_unit s mV mA", "ctrl CC CV CC"]
    padded = [line.replace(" ", " " * 200) for line in plan * 60]
    assert log(*padded, "time/s\tEcell/V\tI/A", "0\t4\t0") == [(0, 4, 0, None, None)]


def test_an_unnamed_index_column_is_no_nested_table(log):
    assert len(log("Cycle test", "," + PLAIN, "0,0,4,0", "1,1,4,0")) == 2


def timed(log, header, *times, **options):
    return column(log(f"{header},U (V),I (A)", *(f"{t},4,0" for t in times), **options), 0)


@pytest.mark.parametrize(
    ("header", "times", "step_s", "warning"),
    [
        ("timestamp", (1735808400000, 1735808401500), 1.5, "milliseconds, as its size"),
        ("Date Time", (45659.375, 45659.37511574074), 10, "days, as its size"),
        ("Time,Date", ("0,2.1.2025 9:00:00", "0.5,2.1.2025 9:30:00"), 1800, "hours, as 'Date'"),
        ("Time,Unix Time", ("0,1735808400", "9000,1735808409"), 9, "milliseconds, as 'Unix"),
        ("Time (s),Date", ("0,2.1.2025 9:00:00", "1,2.1.2025 9:01:00"), 1, "60 times as fast"),
        ("Time", (45000, 45000.01), 0.01, "read time_s as s"),
    ],
)
def test_a_times_unit_is_held_against_its_size_and_dates(
    log, caplog, header, times, step_s, warning
):
    first_s, second_s = timed(log, header, *times)
    assert second_s - first_s == pytest.approx(step_s, abs=1e-4)
    assert warning in caplog.text


def test_a_few_dates_to_the_minute_settle_no_unit(log):
    times = ("0,2.1.2025 9:00", "1,2.1.2025 9:01", "2,2.1.2025 9:01")
    assert timed(log, "Time,Date", *times) == [0, 1, 2]


def test_a_given_unit_of_time_stands(log):
    times = ("0,2.1.2025 9:00:00", "1,2.1.2025 9:01:00")
    assert timed(log, "Time,Date", *times, units={"time_s": "s"}) == [0, 1]


@settings(max_examples=40)
@given(
    start=st.datetimes(datetime(2001, 1, 1), datetime(2060, 1, 1)),
    steps_s=st.lists(st.integers(1, 86_400), min_size=1, max_size=8),
    form=st.sampled_from(
        [
            *("%m/%d/%Y %I:%M:%S %p", "%d/%m/%Y %H:%M:%S", "%d.%m.%y %H:%M:%S"),
            *("%Y/%m/%d %H:%M:%S", "%d-%b-%y %I:%M:%S %p", "%b %d %Y %H:%M:%S"),
        ]
    ),
)
def test_dates_in_any_order_give_the_time_that_passed(log, start, steps_s, form):
    times_s = [sum(steps_s[:n]) for n in range(len(steps_s) + 1)]
    dates = [(start + timedelta(seconds=time_s)).strftime(form) for time_s in times_s]
    assert timed(log, "Time", *dates) == times_s


def test_dates_that_leave_their_order_open(log, caplog):
    assert timed(log, "Time", "01/02/2025 23:59:00", "02/02/2025 00:01:00") == [0, 120]
    assert "read the dates as d/m/y" in caplog.text
    far = ("01/02/2025 00:00:00", "03/05/2025 00:00:00")
    with pytest.raises(ConfigError, match=r"line 3: .*--unit time_s=d/m/y"):
        timed(log, "Time", *far)
    assert timed(log, "Time", *far, units={"time_s": "m/d/y"}) == [0, 62 * 86400]


def test_a_time_of_day_goes_with_its_date(log):
    times = ("20.01.2025,23:59:00", "21.01.2025,00:01:00", "22.01.2025,00:02:00")
    assert timed(log, "Date,Time", *times) == [86340, 86460, 172920]


def test_rows_out_of_order_are_not_mended_by_their_dates(log):
    with pytest.raises(ConfigError, match="line 3: time_s goes backwards"):
        timed(log, "Time (s),Date", "60,2025-01-02 09:01:00", "0,2025-01-02 09:00:00")


@pytest.mark.parametrize(
    ("word", "current_a"),
    [
        *((word, -2) for word in ("Discharging", "CC_DChg", "D-CP", "DSG", "CCDischarge", "放电")),
        *((word, -2) for word in ("C/20 discharge", "DCC", "CCD")),
        *((word, 2) for word in ("Charging", "CCCV_Chg", "C-CV", "CHRG")),
    ],
)
def test_mode_words(log, caplog, word, current_a):
    assert log(PLAIN + ",Status", f"0,4,2,{word}")[0][2] == current_a
    assert not caplog.text


@pytest.mark.parametrize(
    ("lines", "warning"),
    [
        ([PLAIN + ",Mode", "0,4,2,Drain"], "unknown mode 'Drain'"),
        (["time/s,Ewe/V,|I|/mA", "0,4,2"], "only the size of the current"),
        ([PLAIN, "0,4.02,2", "300,3.95,2"], "falls while charging"),
        ([PLAIN + ",Core (°C)", "0,4,0,25"], "'Core (°C)' is not used"),
        ([PLAIN + ",Chamber Temp (C)", "0,4,0,25"], "no temperature of the cell"),
        ([PLAIN + ",T1 (C),T2 (C)", "0,4,0,25,45"], "differ by 20 °C"),
        ([PLAIN + ",Temp (C)", "0,4,0,-273.15"], "no possible temperature"),
    ],
)
def test_nothing_is_assumed_in_silence(log, caplog, lines, warning):
    log(*lines)
    assert warning in caplog.text


@pytest.mark.parametrize("word", ["CHG+DSG", "DCR", "Step D"])
def test_a_word_that_only_resembles_a_discharge_reverses_nothing(log, word):
    assert log(PLAIN + ",Status", f"0,4,2,{word}")[0][2] == 2


def test_a_signed_log_keeps_a_reading_that_lags_its_mode(log):
    rows = log(PLAIN + ",Step Type", "0,4.1,2,CC Chg", "1,4.1,2,CC DChg", "2,4,-2,CC DChg")
    assert column(rows, 2) == [2, 2, -2]


def test_an_offset_at_rest_does_not_make_a_log_signed(log):
    rows = log(PLAIN + ",Md", "0,4.1,-0.001,R", "1,4,2,D")
    assert column(rows, 2) == [-0.001, -2]


def test_a_mode_column_gives_a_reversed_log_away(log):
    lines = (PLAIN + ",Mode", "0,4,2,Discharge", "600,4,-2,Charge")
    with pytest.raises(ConfigError, match="negative where the mode says charge"):
        log(*lines)
    assert column(log(*lines, current_sign="discharge-positive"), 2) == [-2, 2]


def test_a_probe_that_drops_out_is_left_out(log, caplog):
    rows = log(PLAIN + ",T1 (C),T2 (C)", "0,4,0,25,27", "1,4,0,25,-999")
    assert column(rows, 3) == [26, 25]
    assert "-999" in caplog.text


@pytest.mark.parametrize(
    "header",
    [
        "time_s,current_a,pack_v,cell_1_v,cell_2_v,cell_3_v",
        "Time (s),Current (A),Voltage (V),Cell 1 (V),Cell 2 (V),Cell 3 (V)",
        "Time (s),Current (A),Total Voltage,V1,V2,V3",
    ],
)
def test_a_packs_log(saved, caplog, header):
    path = saved(header, "0,0,8.1,4.0,4.1,0", "1,,,,,0", "2,-2,7.9,3.9,4.0,0")
    with open_pack_log(path) as rows:
        assert rows.cells == 2
        assert list(rows) == [(0, (4, 4.1), 0, None, None), (2, (3.9, 4), -2, None, None)]
    assert "left out 1 rows" in caplog.text
    assert list(read_cell_log(path)["voltage_v"]) == pytest.approx([4.05, 3.95])


def test_one_cell_is_a_pack_of_one(saved):
    with open_pack_log(saved(PLAIN + ",V1,V2", "0,4,0,1,3")) as rows:
        assert [row[1] for row in rows] == [(4,)]


@pytest.mark.parametrize("stated", [None, "charge-positive", "discharge-positive"])
@pytest.mark.parametrize("logged_a", [1, -1])
def test_a_stated_direction_gives_the_sign(saved, stated, logged_a):
    path = saved(PLAIN, *(f"{600 * n},{4.2 - 0.1 * n:.1f},{logged_a}" for n in range(10)))
    data = read_cell_log(path, TableOptions(current_sign=stated), direction="discharge")
    assert set(data["current_a"]) == {-1}


def test_a_discharge_that_is_given_as_a_charge_is_refused(saved):
    path = saved(PLAIN, *(f"{600 * n},{4.2 - 0.1 * n:.1f},-1" for n in range(10)))
    with pytest.raises(ConfigError, match="given as a charge"):
        read_cell_log(path, direction="charge")
