"""A device may be named after what it measures, as the pack's own sensor faults are."""

import pytest

from packhal.bms.probes import Probe, Role
from packhal.hal import BusError
from support.supervised import Supervised


def _lost_after_a_while(device, **settings):
    def read():
        if rig.clock.now() > 5:
            raise BusError("it is unplugged")
        return 25.0

    rig = Supervised(probes=lambda _: [Probe(device, "temperature_c", read, **settings)])
    with rig.supervisor:
        rig.run(4)
        assert rig.fets == (True, True)
        return rig.run(8).faults, rig.fets


def test_a_lost_fet_sensor_that_is_called_fet_opens_the_fets():
    faults, fets = _lost_after_a_while("fet", role=Role.FET_TEMPERATURE)
    assert ("fet_sensor" in faults, fets) == (True, (False, False))


@pytest.mark.parametrize("device", ["cell", "current", "fet", "temperature", "voltage"])
def test_a_lost_sensor_with_a_limit_opens_the_fets_whatever_it_is_called(device):
    assert _lost_after_a_while(device, high=50) == ((f"{device}_probe_sensor",), (False, False))
