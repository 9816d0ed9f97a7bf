import pytest

from support.lab import read_rows
from support.mosquitto import HOST
from support.plugins import example, install  # noqa: F401
from support.rigs import write_rig
from support.waiting import wait_until

pytestmark = pytest.mark.slow

NAME = "tmp117_temperature_c"


def test_a_plug_ins_reading_reaches_the_store_and_home_assistant(
    request, tmp_path, packhal, broker
):
    listener = broker.start().listen()
    text = request.getfixturevalue("example").replace("version = 1", 'version = 1\nname = "shed"')
    rig = write_rig(tmp_path, f'{text}[mqtt]\nhost = "{HOST}"\nport = {broker.port}\n')
    store, table = tmp_path / "rig.db", tmp_path / "samples.csv"
    assert packhal("run", rig, "--for", 2, "--speed", "max", "--store", store).status == 0
    wait_until(lambda: "offline" in listener.texts("/availability"))
    assert listener.records("/state")[-1]["sensors"][NAME] == pytest.approx(25, abs=0.1)
    (config,) = (each for each in listener.records("/config") if NAME in each["unique_id"])
    assert (config["device_class"], config["unit_of_measurement"]) == ("temperature", "°C")
    assert packhal("export", "--store", store, "--out", table).status == 0
    assert float(read_rows(table)[-1][NAME]) == pytest.approx(25, abs=0.1)
