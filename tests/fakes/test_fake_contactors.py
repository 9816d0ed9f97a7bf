import math

import pytest

from packhal.fakes.clock import VirtualClock
from packhal.fakes.contactors import FakeContactors
from packhal.fakes.pack import FakePack
from packhal.hal import ConfigError


@pytest.fixture
def clock():
    return VirtualClock()


def switch(clock, box, wait_s=0.025, **levels):
    for name, level in levels.items():
        box.coils[name].write(bool(level))
    clock.sleep(wait_s)


def connect(clock, box):
    switch(clock, box, 1, negative=1, precharge=1)
    switch(clock, box, 0.1, positive=1)
    switch(clock, box, 0.1, precharge=0)


def test_a_precharge_follows_rc_and_leaves_half_cv_squared_in_the_resistor(clock):
    box = FakeContactors(clock, bleed_ohm=1e9, resistor_w=1e-6)
    switch(clock, box, negative=1, precharge=1)
    assert box.current_a() == pytest.approx(-4, rel=0.01)
    clock.sleep(0.1)
    assert box.bus_v() == pytest.approx(400 * (1 - 1 / math.e), rel=0.01)
    clock.sleep(2)
    assert 2000 * box.resistor_heat == pytest.approx(1e-3 * 400**2 / 2, rel=0.01)


def test_a_connected_bus_carries_the_load_and_notes_what_the_opening_broke(clock):
    box = FakeContactors(clock)
    connect(clock, box), box.set_load(100), clock.sleep(1)
    assert (box.current_a(), box.battery_v()) == pytest.approx((-100, 390), abs=0.1)
    assert (box.closed, box.feedback.read(), box.welded) == (("negative", "positive"), True, set())
    switch(clock, box, 0.011, positive=0)
    assert box.connected
    clock.sleep(1)
    assert box.history[-1][1:] == ("positive", False, pytest.approx(100, abs=0.1))
    assert (box.bus_v(), box.current_a(), box.feedback.read()) == (0, 0, False)


@pytest.mark.parametrize(("first", "last"), [("negative", "positive"), ("positive", "negative")])
def test_the_contact_that_closes_on_an_empty_bus_welds(clock, first, last):
    box = FakeContactors(clock)
    switch(clock, box, **{first: 1}), switch(clock, box, 1, **{last: 1})
    switch(clock, box, negative=0, positive=0)
    assert (box.welded, box.closed) == ({last}, (last,))


def test_breaking_a_short_welds(clock):
    box = FakeContactors(clock)
    connect(clock, box), box.short_bus(0.01), switch(clock, box, positive=0)
    assert box.connected


def test_a_shorted_bus_burns_the_resistor(clock):
    box = FakeContactors(clock)
    box.short_bus(0.1), switch(clock, box, 1.2, negative=1, precharge=1)
    assert not box.resistor_burnt
    clock.sleep(0.2)
    assert (box.resistor_burnt, box.current_a()) == (True, 0)


def test_a_broken_coil_drops_its_contact_and_a_weld_holds_it(clock):
    box = FakeContactors(clock)
    connect(clock, box), box.break_coil("positive"), box.weld("precharge"), clock.sleep(0.1)
    assert box.closed == ("negative", "precharge")
    box.weld("precharge", welded=False)
    assert box.closed == ("negative",)


def test_the_watchdog_drops_the_coils_when_the_heartbeat_stops(clock):
    box = FakeContactors(clock, 48, fitted=["positive"], watchdog_s=1.0)
    switch(clock, box, 1, positive=1)
    assert not box.connected
    box.heartbeat.write(True), clock.sleep(1)
    assert box.connected
    clock.sleep(0.02)
    assert not box.connected


def test_a_pack_feeds_the_precharge_and_then_the_load(clock):
    pack = FakePack(clock)
    box = FakeContactors(clock, pack)
    box.set_load(0.01), switch(clock, box, negative=1, precharge=1)
    assert pack.current_a == pytest.approx(-0.38, abs=0.01)
    connect(clock, box)
    for load_a in (20, -5):
        box.set_load(load_a), clock.sleep(1)
        assert box.current_a() == pack.current_a == -load_a
        assert box.bus_v() == pytest.approx(pack.pack_v, abs=0.1)
    switch(clock, box, positive=0)
    assert pack.current_a == 0


@pytest.mark.parametrize(
    "settings", [{"fitted": ["negative"]}, {"precharge_ohm": 0}, {"watchdog_s": -1}]
)
def test_bad_settings_are_refused(clock, settings):
    with pytest.raises(ConfigError, match=next(iter(settings))):
        FakeContactors(clock, **settings)
