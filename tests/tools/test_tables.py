import math
from decimal import Decimal

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from packhal.hal import ConfigError
from packhal.tools.tables import Column, TableOptions, open_table
from packhal.tools.tables.reader import load_arrays

COLUMNS = (
    Column("time_s", "s", aliases=("t",), rising=True),
    Column("voltage_v", "V", aliases=("U",)),
    Column("temperature_c", "degC", aliases=("T", "temp"), required=False, limits=(-80, 200)),
)
HEADER = "time_s,voltage_v,temperature_c\n"
BODY = "0,3.5802,25\n90,-0.25,-40\n"
ROWS = [(0, 3.5802, 25), (90, -0.25, -40)]


@pytest.fixture
def rows(tmp_path):
    def read(text, wanted=COLUMNS, encoding="utf-8", **options):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        with open_table(tmp_path / "t.csv", wanted, TableOptions(**options)) as table:
            return list(table)

    return read


SAME = {
    "clean": HEADER + BODY,
    "no last line end": HEADER + BODY.rstrip(),
    "decimal commas": "time_s;voltage_v;temperature_c\n0;3,5802;25\n90,0;-0,25;-40\n",
    "quoted decimal commas": HEADER + '0,"3,5802",25\n90,"-0,25",-40\n',
    "tabs": (HEADER + BODY).replace(",", "\t"),
    "aligned": "# time_s  voltage_v temperature_c\n   0  3.5802   25\n  90 -0.25\t-40 \n",
    "bars": "|time_s|voltage_v|temperature_c|\n|---|---|---|\n|0|3.5802|25|\n|90|-0.25|-40|\n",
    "sep line": "sep=!\n" + (HEADER + BODY).replace(",", "!"),
    "titles": 'Cell 5"\nTime,Voltage\nand so on\n\nNominal Voltage, 3.7\n,,\n' + HEADER + BODY,
    "units row": "Time,Voltage,Temp\n[min],(mV),°F\n0,3580.2,77\n1.5,-250,-40\n",
    "header units": "TIME [MS],Voltage / mV,temp_degF\n0,3580.2,77\n90000,-2.5e2,-40\n",
    "glued units": "timeMs,VoltagemV,Temp°C\n0,3580.2,25\n90000,-250,-40\n",
    "cell units": "time,voltage,temp\n0 s,3580.2mV,77 °F\n1.5 min,-0.25 V,-40C\n",
    "letters": "T,U (mV),t\n25,3580.2,0\n-40,-250,90\n",
    "letters told by unit": "T (s),u [V],t (°C)\n" + BODY,
    "clock": HEADER + "0:00:00,3.5802,25\n0d 00:01:30.000,-0.25,-40\n",
    "dates": HEADER + "2024-12-31T23:59:00Z,3.5802,25\n2025-01-01 01:00:30+01:00,-0.25,-40\n",
    "typography": HEADER + '０,+3.5802\u00a0,\'25\n="90",−.25,–40\n',
    "fillers": HEADER + '\n0,3.5802,25\n,,\n# 1,2,3\n# a,"b\n' + HEADER + "90,-0.25,-40\n,,\n\n",
    "footer": HEADER + BODY + "\nMean,1.6,-7\nExported by,me\nRows:,2\n",
    "summary": "n," + HEADER + "1,0,3.5802,25\n2,90,-0.25,-40\nMax,90,3.5802,25\nTotal,90,3,-15\n",
    "offset": ",n," + HEADER + ",1,0,3.5802,25\n,2,90,-0.25,-40\n,Mean,90,3,-15\n",
    "dashes for units": HEADER + "-,-,-\n" + BODY,
    "empty rows below": HEADER + BODY + ",,\n" * 600,
    "wrapped header": '"Time\n(min)","Voltage\n(mV)",temp_c\n0,3580.2,25\n1.5,-250,-40\n',
    "remarks": HEADER[:-1] + ',note\n0,3.5802,25,"one,\ntwo"\n90,-0.25,-40\n',
    "trailing commas": HEADER + BODY.replace("\n", ",,\n"),
    "hash labels": "n," + HEADER + "#1,0,3.5802,25\n#2,90,-0.25,-40\n",
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it_reads_like_the_clean_one(rows, name):
    assert rows(SAME[name]) == ROWS


REFUSED = [
    ("\n", "is empty"),
    (HEADER, "line 1: has no rows"),
    (BODY, "no column for time_s.*--column time_s=HEADER"),
    ("Title\ntime_s,volt_x\n1,2\n", "line 2: found no column for voltage_v among 'time_s', 'v"),
    ("time_s,Voltage (V),U (V)\n1,2,3\n", r"\(column 2\) or 'U \(V\)'.*--column voltage_v="),
    ("time_s,voltage_v,voltage_v\n1,2,3\n", "could be"),
    ("time_s,Voltage (mA)\n1,2\n", "line 1: 'mA' is not a unit.*--unit voltage_v=UNIT"),
    ("time_s,voltage\ns,furlong\n1,2\n", "line 2: 'furlong' is not a unit"),
    ("time_s,voltage_v\ns,mV\n1,2\n", "line 2: voltage_v is in both 'v' and 'mV'"),
    ("time_s,voltage_v (mV)\n1,2\n", "is in both"),
    ("time_s,voltage\n1,350 mV\n2,360\n", "line 3: .*no unit"),
    ("time_s;voltage_v\n1;1,234\n", "line 2: '1,234' could be 1.234 or 1234.*--decimal"),
    ("time_s;voltage_v\n0,5;1.234\n", "line 2: '1.234' could be"),
    ('time_s,voltage_v\n0.5,"1,234"\n', "line 2: '1,234' could be"),
    ("time_s,voltage_v\n0,3,5\n", "line 2: has 3 cells.*need quotes"),
    ("time_s,voltage_v,\n0,3.5,\n1,3,5,\n", "line 3: has 4 cells"),
    (HEADER + BODY + "91,25\n", "line 4: has only 2 of 3"),
    (HEADER + "0,3.50,25.5\n1,3.50,25.5\n2,3.50,2", "line 4: the last row looks cut"),
    (HEADER + "0,3.50,25\n1,3.50,25\n2,3.50,", "line 4: the last row looks cut"),
    (HEADER + BODY + "91,,25\n", "line 4: voltage_v is empty"),
    (HEADER + BODY + "89,1,25\n", "line 4: time_s goes backwards, from 90 to 89"),
    (HEADER + "0,1,298\n", "line 2: temperature_c is 298, outside.*--unit"),
    (HEADER + "0,1,25\npaused\n1,1,25\n", "line 3"),
    (HEADER + "0,1,25\nMean,1,25\n1,1,25\n", "line 3: the row 'Mean' is not data"),
    ("n," + HEADER + "a,0,1,25\nb,nan,nan,nan\n", "line 3: time_s is 'nan'"),
    (HEADER + BODY + "#REF!,1,25\n", "line 4"),
    (HEADER + BODY + "x91,1,25\n", "line 4"),
    (HEADER + BODY + "\nTime (ms),U (mV),T\n91000,1,25\n", "line 5"),
    ("time_s,voltage_v\nfirst,second\n1,2\n" + HEADER + BODY, "line 2"),
    (HEADER + "1:30,1,25\n", "--unit time_s=m:s"),
    (HEADER + "01/02/2024,1,25\n", "is the date.*--column time_s="),
    (HEADER + "0,1,25\n2024-01-01 10:00:00,1,25\n", "line 3"),
    (HEADER + '0,"1,25\n1,1,25\n', "line 2: has a stray or unclosed quote"),
    ('time_s,voltage_v,note\n0,1,"a\n1,1,b\n2,1,5"\n', "line 2: a quote opens here"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED)
def test_doubt_stops_with_the_line_and_the_fix(rows, text, message):
    with pytest.raises(ConfigError, match=message):
        rows(text)


@pytest.mark.parametrize(
    "cell", ["nan", "inf", "-Infinity", "1e999", "1_0", "1.2.3", "1 2", "3.5\0", "<1", "1²", "2 A"]
)
@pytest.mark.parametrize("above", [0, 1500])
def test_a_bad_number_is_found_wherever_it_stands(rows, cell, above):
    with pytest.raises(ConfigError, match=f"line {above + 2}: voltage_v is"):
        rows(HEADER + "0,1.5,25\n" * above + f"1,{cell},25\n" + "2,1.5,25\n" * 300)


@pytest.mark.parametrize(
    ("cells", "decimal", "values"),
    [
        (["1,234"], "comma", [1.234]),
        (["1,234"], "point", [1234]),
        (["1.234"], "comma", [1234]),
        (["1,234", "0,5"], None, [1.234, 0.5]),
        (["1.234", "1.234,5"], None, [1234, 1234.5]),
        (["1,234", "1,234.5"], None, [1234, 1234.5]),
        (["1 234,5", "1'234'567"], None, [1234.5, 1234567]),
        (["1,234E+03"], None, [1234]),
    ],
)
def test_thousands_need_evidence_or_the_option(rows, cells, decimal, values):
    text = "time_s;voltage_v\n" + "".join(f"0;{cell}\n" for cell in cells)
    assert [row[1] for row in rows(text, decimal=decimal)] == values


def test_the_decimal_option_is_held_against_the_numbers(rows):
    with pytest.raises(ConfigError, match=r"line 2: '3\.5802' does not have the mark"):
        rows(HEADER + BODY, decimal="comma")


@pytest.mark.parametrize(
    ("unit", "ohm"),
    [("kOhm", 2e3), ("kΩ", 2e3), ("MΩ", 2e6), ("MOhm", 2e6), ("mΩ", 2e-3), ("µΩ", 2e-6)],
)
def test_prefixes_of_ohms(rows, unit, ohm):
    assert rows(f"R ({unit})\n2\n", [Column("r_ohm", "ohm")]) == [(ohm,)]


def test_capital_mohm_is_doubtful(rows):
    with pytest.raises(ConfigError, match="'MOHM' is not a unit"):
        rows("R (MOHM)\n2\n", [Column("r_ohm", "ohm")])


def test_flags_codes_fractions_and_text(rows):
    wanted = [
        Column(*pair)
        for pair in [("s1", "flag"), ("code", "number"), ("soc", "fraction"), ("who", "text")]
    ]
    text = "S1,Code,SOC %,who\nTRUE,0x7FF,50,a b\n0,12,25%,nan\n"
    assert rows(text, wanted) == [(1, 2047, 0.5, "a b"), (0, 12, 0.25, "nan")]
    with pytest.raises(ConfigError, match="must be 0 or 1"):
        rows("s1\n0\n2\n", wanted[:1])


def test_options_choose_columns_and_units(rows):
    text = "Zeit;Spannung [mV];x;x;T\n0:00;3580,2;1;77;9\n1:30;-250;1;-40;9\n"
    columns = {"time_s": "zeit", "voltage_v": "Spannung", "temperature_c": "4"}
    assert rows(text, columns=columns, units={"time_s": "m:s", "temperature_c": "F"}) == ROWS
    assert rows(HEADER + BODY, columns={"temperature_c": ""})[0] == (0, 3.5802, None)


@pytest.mark.parametrize(
    "text",
    [BODY, "Title\na,b,c\n" + BODY, "a;b;c\ns;mV;C\n0;3580,2;25\n90;-250;-40\n"],
)
def test_columns_by_number_need_no_header(rows, text):
    assert rows(text, columns={"time_s": "1", "voltage_v": "2", "temperature_c": "3"}) == ROWS


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"volts": "a"}}, "'volts' is not one of time_s"),
        ({"columns": {"time_s": ""}}, "cannot be left out"),
        ({"columns": {"temperature_c": "probe"}}, "no column 'probe'"),
        ({"units": {"voltage_v": "A"}}, "'A' is not a unit"),
        ({"decimal": ","}, "point or comma"),
    ],
)
def test_bad_options(rows, options, message):
    with pytest.raises(ConfigError, match=message):
        rows(HEADER + BODY, **options)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("time_s,voltage\n0,1\n", "read voltage_v as V"),
        (HEADER + BODY + "The end\n", "footer from line 4"),
        ("time_s,voltage_v,oven temperature\n0,1,2\n", "'oven temperature' is not used"),
    ],
)
def test_assumptions_are_announced(rows, caplog, text, warning):
    rows(HEADER + BODY)
    assert not caplog.text
    rows(text)
    assert warning in caplog.text


def test_a_callers_complaint_names_the_line(tmp_path):
    lines = ["" if n % 700 == 0 else f"{n},1,25" for n in range(2, 2000)]
    (tmp_path / "t.csv").write_text(HEADER + "\n".join(lines) + "\n")
    with open_table(tmp_path / "t.csv", COLUMNS) as table:
        assert [table.line - time_s for time_s, _, _ in table] == [0] * 1996
        assert str(table.error("odd")).endswith("t.csv, line 1999: odd")


def _arrays(path, columns):
    with open_table(path, columns) as table:
        return load_arrays(table, [column.name for column in columns])


def test_arrays_have_gaps_as_nan_and_a_limit(tmp_path, mocker):
    path = tmp_path / "t.csv"
    path.write_text(HEADER + "0,1,\n1,2,N/A\n2,3,4\n")
    data = _arrays(path, [*COLUMNS, Column("absent", "number", required=False)])
    assert list(data) == ["time_s", "voltage_v", "temperature_c"]
    assert data["temperature_c"] == pytest.approx([math.nan, math.nan, 4], nan_ok=True)
    mocker.patch("packhal.tools.tables.reader.MAX_LOADED_ROWS", 2)
    with pytest.raises(ConfigError, match="limit of 2 rows"):
        _arrays(path, COLUMNS)


@settings(max_examples=150)
@given(
    microvolts=st.lists(st.integers(-(10**10), 10**10), min_size=1, max_size=6),
    delimiter=st.sampled_from(",;\t"),
    marks=st.sampled_from([".", ",", ".,", ",.", ", ", ".'"]),
    unit=st.sampled_from([("uV", 0), ("mV", 3), ("V", 6)]),
    encoding=st.sampled_from(["utf-8-sig", "utf-16-le", "cp1252"]),
    stated=st.booleans(),
)
def test_any_locale_reads_exactly_or_asks(
    rows, microvolts, delimiter, marks, unit, encoding, stated
):
    # Between commas, 1.234 is taken as it stands: nothing else tells it from a clean file.
    assume(stated or (delimiter, marks) != (",", ",."))
    spelling = str.maketrans({".": marks[0], ",": marks[1:]})
    cells = [f"{Decimal(v).scaleb(-unit[1]):,f}".translate(spelling) for v in microvolts]
    text = f"time_s{delimiter}Voltage ({unit[0]})\r\n"
    text += "".join(f'0{delimiter}"{cell}"\r\n' for cell in cells)
    decimal = {".": "point", ",": "comma"}[marks[0]] if stated else None
    try:
        values = [row[1] for row in rows(text, encoding=encoding, decimal=decimal)]
    except ConfigError as error:
        values = "--decimal" in str(error) and not stated
    assert values is True or values == [v / 1e6 for v in microvolts]


PIECES = st.sampled_from(
    [*',,,;\t \n\n\n"#.-:e0123\0²é()%', "1.5", "mV", "time_s", "voltage", "Total", "sep=", "nan"]
)


@settings(max_examples=300)
@given(
    st.sampled_from(["", HEADER, HEADER + BODY, "t;U\n", "t U\n"]),
    st.lists(PIECES, max_size=30).map("".join),
    st.sampled_from([{}, {"time_s": "1", "voltage_v": "2"}, {"voltage_v": "3"}]),
)
def test_any_text_gives_finite_rows_or_a_clear_error(rows, start, rest, columns):
    try:
        sound = all(math.isfinite(t + v) for t, v, _ in rows(start + rest, columns=columns))
    except ConfigError as error:
        sound = "t.csv" in str(error) and str(error).isprintable()
    assert sound
