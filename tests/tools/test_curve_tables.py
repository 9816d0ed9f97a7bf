import pytest

from packhal.hal import ConfigError
from packhal.tools.tables import read_shunt_table, read_thermistor_table

HEADER = "temperature_c,resistance_ohm\n"
SPREAD = "0,27,27.28,28\n25,9.9,10,10.1\n50,4,4.16,4.3\n"


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return tmp_path / "t.csv"

    return save


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "0,27280\n25,10000\n50,4160\n",
        "103AT\nT (°F);Rmin (kΩ);Rnom (kΩ)\n122;4;4,16\n77;9,9;10\n32;27;27,28\n77;9,9;10\n",
        "Temp. [K]\tR\n273.15\t27.28k\n298.15\t10k\n323.15\t4160\n",
        "TEMP.,R-low,R-center,R-high\n(deg.C),(k ohm),(k ohm),(k ohm)\n" + SPREAD,
        "Part,X\nTemp,Min,Nom,Max\n(degC),(k ohm),(k ohm),(k ohm)\n" + SPREAD,
        "Temp (°C),Resistance (kΩ),,\n,Min,Nom,Max\n" + SPREAD,
        ",Resistance (kΩ),,\nTemp (°C),Min.,Typ.,Max.\n" + SPREAD,
        "Temperature,Resistance,,\n,Minimum,Center,Maximum\n°C,kΩ,kΩ,kΩ\n" + SPREAD,
        "Temp,Resistance (kΩ),,\n(°C),Min,Nom,Max\n" + SPREAD,
        "Temp.(°C),Rmax.(kΩ),Rst.(kΩ),Rmin.(kΩ)\n" + SPREAD,
        "T[°C],R min[kΩ],R nom[kΩ],R max[kΩ]\n" + SPREAD,
        "TOPER (°C),RT/R25,RT (Ω),TCR (%/K)\n0,2.728,27280,4\n25,1,10000,4\n50,0.416,4160,3\n",
        "Temp (°F),Temp (°C),Ohms\n32,0,27280\n77,25,10000\n122,50,4160\n",
        "T (°C)  R min (Ω)  R nom (Ω)\n0  27000  27280\n25  9900  10000\n50  4000  4160\n",
        "T (°C),R (kΩ),T (°C),R (kΩ)\n0,27.28,50,4.16\n25,10,,\n",
    ],
)
def test_thermistor_tables(saved, text):
    assert read_thermistor_table(saved(text)) == ((0, 27280), (25, 10000), (50, 4160))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("25,10000\n", "at least two"),
        ("0,27280\n25,1000\n50,4160\n", "line 4: 4160 Ω after 1000 Ω .line 3. does not fall"),
        ("0,27280\n25,10000\n25,9000\n", "line 4: 25 °C has another value in line 3"),
        ("0,1\n25,0\n", "line 3: resistance_ohm is 0"),
        ("0,1\n" * 10_001, "limit of 10000 rows"),
    ],
    ids=["one row", "typo", "twice", "zero", "too long"],
)
def test_bad_thermistor_tables(saved, body, message):
    with pytest.raises(ConfigError, match=message):
        read_thermistor_table(saved(HEADER + body))


def test_a_table_of_ratios_is_no_table_of_ohms(saved):
    with pytest.raises(ConfigError, match="multiply that by the resistance at 25 °C"):
        read_thermistor_table(saved("T (°C),RT/R25\n0,2.728\n25,1\n"))


@pytest.mark.parametrize(
    "text",
    [
        "T (°C),R (µΩ)\n0,49.95\n50,50.05\n",
        "Temperature (°C),ΔR/R (%)\n0,-0.1\n50,0.1\n",
        "temperature_c,relative_change\n0,-0.001\n50,0.001\n",
        "T,dR/R\n0,-0.1 %\n50,0.1 %\n",
        "temp_c,change_ppm\n50,2002.002002\n0,0\n",
    ],
)
def test_shunt_tables_are_referred_to_25_c(saved, text):
    (cold, hot) = read_shunt_table(saved(text))
    assert (*cold, *hot) == pytest.approx((0, -0.001, 50, 0.001), abs=1e-12)
    assert read_shunt_table(saved(text), reference_c=0)[0] == (0, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("T,change\n0,-0.01\n50,0.01\n", "line 1: .*--unit relative_change="),
        ("T,relative_change\n0,-900\n50,900\n", "--unit relative_change="),
        ("T,change (%)\n0,0.1-\n50,0.1\n", "line 2: .*not a number"),
        ("T,R,change\n0,1,0\n50,1,0\n", "has both"),
        ("T,x\n0,1\n50,1\n", "no column for resistance_ohm or relative_change"),
        (HEADER + "30,1\n50,1\n", "must include 25 °C"),
        (HEADER + "0,1\n25,\n50,1\n", "line 3: has no value"),
        (HEADER + "0,27280\n25,10000\n", "line 2: .*as a shunt's is"),
        (HEADER + "0,0\n25,0\n", "positive"),
    ],
)
def test_bad_shunt_tables(saved, text, message):
    with pytest.raises(ConfigError, match=message):
        read_shunt_table(saved(text))
