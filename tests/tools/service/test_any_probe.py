"""A probe that no output has heard of reaches them all."""

import json

import pytest

from packhal.bms.probes import Probe
from packhal.bms.supervisor import Supervisor
from packhal.tools.dashboard.model import Model
from packhal.tools.dashboard.pages import Position, draw
from packhal.tools.mqtt.messages import Messages
from packhal.tools.rig import Rig
from packhal.tools.rig.mqtt_table import MqttTable
from support.runs import record_run

READINGS = {"pressure_kpa": 101.3, "air_c": 21.5, "drips": 7.0}


@pytest.fixture
def run(store, monkeypatch):
    probes = [Probe("cellar", name, lambda v=value: v) for name, value in READINGS.items()]
    monkeypatch.setattr(Rig, "supervisor", lambda rig: Supervisor(rig.clock, probes=probes))
    return record_run("demo", 2, store=store)


def test_it_is_stored_exported_and_drawn(run, store, packhal, tmp_path):
    last = packhal("export", "--store", store, "--json").records[-1]
    assert last["sensors"] == {f"cellar_{name}": value for name, value in READINGS.items()}
    assert (
        "cellar_pressure_kpa,cellar_air_c,cellar_drips" in packhal("export", "--store", store).out
    )
    packhal("plot", "--store", store, "--out", tmp_path / "a.svg")
    for words in ("Pressure (kPa)", "Cellar air", "Cellar drips"):
        assert words in (tmp_path / "a.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize("cells", [0, 10])
def test_the_dashboard_shows_it(run, cells):
    model = Model(run[0].model_copy(update={"cells": cells}), run[1][-1])
    model.remember(run[1])
    lines = draw(model, Position(), [], 80, 24)
    text = " ".join("".join(text for line in lines for text, _ in line).split())
    for words in ("Cellar pressure 101.3 kPa", "Cellar air 21.5 °C", "Cellar drips 7"):
        assert words in text


def test_home_assistant_is_told_its_unit(run):
    messages = Messages(run[0], MqttTable(host="127.0.0.1")).discovery(run[1][-1], set())
    configs = {c["name"]: c for c in (json.loads(message.payload) for message in messages)}
    told = [configs[f"Cellar {name}"] for name in ("pressure", "air", "drips")]
    assert [config.get("unit_of_measurement") for config in told] == ["kPa", "°C", None]
    assert [config.get("device_class") for config in told] == ["pressure", "temperature", None]
