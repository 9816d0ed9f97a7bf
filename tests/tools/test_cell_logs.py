import gzip

import pytest
import typer
from typer.testing import CliRunner

from packhal.hal import ConfigError
from packhal.tools.commands.table_options import (
    ColumnOption,
    CurrentSignOption,
    DecimalOption,
    JoinTimeOption,
    UnitOption,
    table_options,
)
from packhal.tools.tables import TableOptions, open_cell_log, read_cell_log

HEADER = "time_s,voltage_v,current_a\n"
ROWS = [(10.5, 3.7, 0, 24.5, None), (11.5, 3.76, 2, 24.5, None), (12.5, 3.61, -3, 25, None)]

# Made-up values in each maker's layout.
EXPORTS = {
    "arbin": (
        "\ufeffData Point,Date Time,Test Time (s),Step Time (s),Current (A),Voltage (V),"
        "ACR (Ohm),dV/dt (V/s),Aux_Temperature_1 (C),Aux_dT/dt_1 (C/s)\n"
        "1,\t01/02/2025 09:00:10.500,10.5,10.5,0,3.7,,1E-05,24.5,0.1\n"
        "2,\t01/02/2025 09:00:11.500,11.5,1,2,3.76,,,24.5,0.1\n"
        "3,\t01/02/2025 09:00:12.500,12.5,1,-3,3.61,,,25,0.1"
    ),
    "digatron": (
        "\r\n\r\nMeasurement ID,7\r\nStart Time,1/2/2025 9:00:00 AM\r\nNominal Voltage, 3.6\r\n"
        "Nominal Current, 2\r\n\r\n\0\r\n"
        "Time Stamp,Step,Status,Prog Time,Step Time,Voltage,Current,Temperature,Cnt,\r\n"
        ",,,,,[V],[A],[C],[Cnt],\r\n"
        "1/2/2025 9:00:10 AM,1,PAU,00:00:10.500,00:00:10.500,3.70000,0.00000,24.50000,1.0,\r\n"
        "1/2/2025 9:00:11 AM,2,CHA,00:00:11.500,00:00:01.000,3.76000,2.00000,24.50000,1.0,\r\n"
        "1/2/2025 9:00:12 AM,3,DCH,00:00:12.500,00:00:01.000,3.61000,-3.00000,25.00000,1.0,\r\n"
    ),
    "maccor": (
        "Today's Date ,03-Jan-25\nDate of Test:,02-Jan-25 9:00:00 AM\n"
        "Rec,Step,Test Time (sec),Step Time (sec),Current,Voltage,DPT Time,Temp 1\n"
        "1,1,10.5000,10.5000,0,3.700,02-Jan-25 9:00:10 AM,24.5\n"
        "2,2,11.5000,1.0000,2.000,3.760,02-Jan-25 9:00:11 AM,24.5\n"
        "3,3,12.5000,1.0000,-3.000,3.610,02-Jan-25 9:00:12 AM,25.0"
    ),
    "maccor without signs": (
        "Today's Date\t01/03/2025\nRec#\tTestTime\tStepTime\tAmp-hr\tAmps\tVolts\tState\tTemp 1\n"
        "1\t  0d 00:00:10.5\t  0d 00:00:10.5\t0\t0.0000\t3.7000\tR\t24.5\n"
        "2\t  0d 00:00:11.5\t  0d 00:00:01.0\t0\t2.0000\t3.7600\tC\t24.5\n"
        "3\t  0d 00:00:12.5\t  0d 00:00:01.0\t0\t3.0000\t3.6100\tD\t25\n"
    ),
    "bitrode": (
        "Exclude,Time(s),Loop,Loop,StepTime(s),Current(A),Voltage(V),Temperature A1,Mode,Data,\r\n"
        "No,10.5,1,1,10.5,0.00,3.700,24.5,REST, ,\r\n"
        "No,11.5,1,1,1.0,2.00,3.760,24.5,CHRG, ,\r\n"
        "No,12.5,1,1,1.0,-3.00,3.610,25.0,DCHG,S,\r\n"
    ),
    "bdf labels": (
        "Unix Time / s,Test Time / s,Voltage / V,Current / A,Ambient Temperature / degC,"
        "Surface Temperature T1 / degC\n"
        "1e9,10.5,3.7,0,20,24.5\n1e9,11.5,3.76,2,20,24.5\n1e9,12.5,3.61,-3,20,25\n"
    ),
    "bdf names": (
        "test_time_second,voltage_volt,current_ampere,ambient_temperature_celsius,"
        "unix_time_second\n10.5,3.7,0,24.5,1\n11.5,3.76,2,24.5,2\n12.5,3.61,-3,25,3\n"
    ),
}


@pytest.fixture
def log(tmp_path):
    def read(text, pack=bytes, **options):
        (tmp_path / "log").write_bytes(pack(text.encode()))
        with open_cell_log(tmp_path / "log", TableOptions(**options)) as rows:
            return list(rows)

    return read


def own_format(rows):
    return HEADER + "".join(f"{t},{v:.4f},{i}\n" for t, v, i in rows)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("maker", EXPORTS)
def test_exports_load_as_they_are(log, maker, pack):
    assert log(EXPORTS[maker], pack) == ROWS


def test_arrays_hold_the_columns_that_are_there(tmp_path):
    (tmp_path / "log").write_text("time_s,voltage_mv,current_ma,soc_ref (%),mode\n1,3700,-5,80,D\n")
    data = {name: list(values) for name, values in read_cell_log(tmp_path / "log").items()}
    assert data == {"time_s": [1], "voltage_v": [3.7], "current_a": [-0.005], "soc_ref": [0.8]}


def test_several_probes_give_their_mean_unless_one_is_chosen(log):
    text = HEADER[:-1] + ",Temperature T1 / degC,Temperature T2 / degC\n0,3.7,0,21,22\n"
    assert log(text)[0][3] == 21.5
    assert log(text, columns={"temperature_c": "Temperature T2"})[0][3] == 22


def test_unlabelled_millivolts_and_percent_are_refused(log):
    with pytest.raises(ConfigError, match="--unit voltage_v="):
        log("time,voltage,current\n0,3700,0\n")
    with pytest.raises(ConfigError, match="--unit soc_ref="):
        log(HEADER[:-1] + ",soc_ref\n0,3.7,0,80\n")


PULSES = [(t, 3.7 - 0.06 * (t % 2), -2.0 * (t % 2)) for t in range(100)]
STEADY = [(60 * t, 4.1 - 0.01 * t, -1.0) for t in range(100)]


@pytest.mark.parametrize("rows", [PULSES, PULSES[:4], STEADY], ids=["pulses", "short", "steady"])
def test_the_voltage_gives_a_wrong_sign_away(log, rows):
    reversed_log = own_format((t, v, -i) for t, v, i in rows)
    with pytest.raises(ConfigError, match="--current-sign discharge-positive"):
        log(reversed_log)
    assert log(reversed_log, current_sign="discharge-positive") == log(own_format(rows))
    assert log(reversed_log, current_sign="charge-positive")[1][2] > 0


def test_a_log_that_has_lost_its_signs_is_refused(log):
    currents_a = [0, 2, 0, -2] * 10
    with pytest.raises(ConfigError, match="--column mode=HEADER"):
        log(own_format((t, 3.7 + 0.03 * i, abs(i)) for t, i in enumerate(currents_a)))


def test_weak_evidence_of_a_wrong_sign_is_a_warning(log, caplog):
    assert len(log(own_format([(0, 3.7, 0), (1, 3.6, 2)]))) == 2
    assert "in 1 of 1 steps" in caplog.text


def test_recovery_after_a_heavy_load_is_no_wrong_sign(log, caplog):
    rows = [(0, 2.5, -20)] + [(10 * t, 2.8 + 0.007 * t, -0.1) for t in range(1, 100)]
    assert len(log(own_format(rows))) == 100
    assert not caplog.text


def test_a_signed_log_may_regenerate_in_a_discharge_step(log):
    text = HEADER[:-1] + ",Mode\n0,3.6,-3,DCHG\n1,3.75,2,DCHG\n"
    assert [row[2] for row in log(text)] == [-3, 2]


def test_time_that_starts_again(log):
    text = own_format((t, 3.7, 0) for t in (10, 20, 20, 1, 11, 0, 5))
    with pytest.raises(ConfigError, match=r"line 5: time_s goes backwards.*--join-time"):
        log(text)
    assert [row[0] for row in log(text, join_time=True)] == [10, 20, 20, 21, 31, 31, 36]


def test_the_options_of_a_command():
    app, seen = typer.Typer(), []

    @app.command()
    def command(
        column: ColumnOption = None,
        unit: UnitOption = None,
        decimal: DecimalOption = None,
        current_sign: CurrentSignOption = None,
        join_time: JoinTimeOption = False,
    ):
        seen.append(table_options(column, unit, decimal, current_sign, join_time))

    given = "--column a=b=c --column D= --unit a=mV --decimal comma --join-time --current-sign"
    CliRunner().invoke(app, [*given.split(), "discharge-positive"])
    CliRunner().invoke(app, [])
    assert seen == [
        TableOptions(
            columns={"a": "b=c", "d": ""},
            units={"a": "mV"},
            decimal="comma",
            current_sign="discharge-positive",
            join_time=True,
        ),
        TableOptions(),
    ]
    with pytest.raises(ConfigError, match="--unit takes NAME=UNIT"):
        table_options(unit=["mV"])
    with pytest.raises(ConfigError, match="twice"):
        table_options(["a=1", "a=2"])
