"""Run these with `pytest examples/own_driver`. The fixtures come with packhal."""

import pytest
from cell_monitor import read_cells_v

pytestmark = pytest.mark.parametrize(
    "fake_bq769x0", [{"part": "BQ7692000", "cells": 5}], indirect=True
)


def test_reads_each_cell(fake_pi, fake_bq769x0):
    fake_pi.attach_i2c(fake_bq769x0, bus=1)
    cells_v = [3.3, 3.5, 3.7, 3.9, 4.1]
    for cell, volts in enumerate(cells_v, start=1):
        fake_bq769x0.pack.set_rest_voltage(volts, cell=cell)
    assert read_cells_v() == pytest.approx(cells_v, abs=0.005)


def test_a_chip_that_does_not_answer_gives_no_reading(fake_pi, fake_bq769x0):
    bus = fake_pi.attach_i2c(fake_bq769x0, bus=1)
    bus.faults.inject("nack")
    with pytest.raises(OSError, match="Remote I/O"):
        read_cells_v()
