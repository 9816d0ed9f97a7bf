"""State of charge and of health."""

from packhal.bms.gauge.counting import CountingGauge
from packhal.bms.gauge.curves import five_step_level
from packhal.bms.gauge.interface import ChargeState, Gauge, GaugeInput
from packhal.bms.gauge.model import DEFAULT_MODELS, FittedCell, load_cell_model
from packhal.bms.gauge.model_gauge import ModelGauge

__all__ = [
    "DEFAULT_MODELS",
    "ChargeState",
    "CountingGauge",
    "FittedCell",
    "Gauge",
    "GaugeInput",
    "ModelGauge",
    "five_step_level",
    "load_cell_model",
]
