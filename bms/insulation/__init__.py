"""Insulation resistance from both battery terminals to the chassis, with a switched bridge."""

from packhal.bms.insulation.monitor import InsulationMonitor
from packhal.bms.insulation.result import Estimate, InsulationResult, Status
from packhal.bms.insulation.settings import InsulationSettings, Method
from packhal.bms.insulation.solver import solve
from packhal.bms.insulation.steady_state import equation_8
from packhal.bms.insulation.trace import Trace

__all__ = [
    "Estimate",
    "InsulationMonitor",
    "InsulationResult",
    "InsulationSettings",
    "Method",
    "Status",
    "Trace",
    "equation_8",
    "solve",
]
