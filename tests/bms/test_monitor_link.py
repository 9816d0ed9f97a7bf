from packhal.drivers.bq769x0 import BQ769x0
from packhal.hal import DataError
from support.supervised import serving


def test_a_monitor_that_can_be_set_up_but_not_read_does_not_keep_the_discharge_on(monkeypatch):
    def fail(_):
        raise DataError("the CRC is wrong")

    rig = serving(keep_discharge=True)
    monkeypatch.setattr(BQ769x0, "measure", fail)
    rig.run(28)
    assert rig.pack.discharge_fet
    rig.run(4)
    assert rig.fets == (False, False)
