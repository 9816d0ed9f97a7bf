"""`packhal insulation`: the insulation algorithm on recorded data."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from packhal.tools.commands.options import JsonOption
from packhal.tools.commands.table_options import (
    ColumnOption,
    DecimalOption,
    UnitOption,
    table_options,
)
from packhal.tools.terminal import json_line


class MethodChoice(StrEnum):
    FIT = "fit"
    EQUATION_8 = "equation-8"


def _number(text: str) -> Any:
    return typer.Option(metavar="NUMBER", help=text)


def solve(
    trace: Annotated[Path, typer.Argument(metavar="TRACE", help="A table of samples.")],
    method: Annotated[
        MethodChoice, typer.Option(help="Fit the transient, or use TI's settled equation 8.")
    ] = MethodChoice.FIT,
    warning_ohm_per_volt: Annotated[float | None, _number("Warn below this (500).")] = None,
    fault_ohm_per_volt: Annotated[float | None, _number("A fault is below this (100).")] = None,
    min_battery_v: Annotated[float | None, _number("The least battery voltage (40).")] = None,
    max_misfit: Annotated[float | None, _number("Of the battery voltage (0.002).")] = None,
    series_ohm: Annotated[float | None, _number("Both series resistors (1.18e6).")] = None,
    series_neg_ohm: Annotated[float | None, _number("That of S2, if it differs.")] = None,
    feedback_ohm: Annotated[float | None, _number("Both feedback resistors (5000).")] = None,
    feedback_neg_ohm: Annotated[float | None, _number("That of ISO_NEG, if it differs.")] = None,
    reference_v: Annotated[float | None, _number("The amplifiers' reference (2.5).")] = None,
    output_min_v: Annotated[float | None, _number("Outputs saturate below this (0.05).")] = None,
    output_max_v: Annotated[float | None, _number("Outputs saturate above this (4.9).")] = None,
    resistor_tolerance: Annotated[float | None, _number("As a fraction (0.001).")] = None,
    battery_tolerance: Annotated[float | None, _number("Of the battery's gain (0.005).")] = None,
    amplifier_offset_v: Annotated[float | None, _number("At most (0.005).")] = None,
    amplifier_bias_a: Annotated[float | None, _number("At most (1e-8).")] = None,
    amplifier_gain: Annotated[float | None, _number("Open-loop, at least (50000).")] = None,
    adc_offset_v: Annotated[float | None, _number("At most (0.005).")] = None,
    adc_linearity_v: Annotated[float | None, _number("At most (0.0018).")] = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    decimal: DecimalOption = None,
    json: JsonOption = False,
) -> None:
    """Find both insulation resistances and the Y capacitance in a trace.

    TRACE has the columns time_s, s1, s2, iso_pos_v, iso_neg_v and battery_v. The exit status is
    0 whenever it could be read, whatever the insulation is like. Defaults are in brackets.
    """
    from packhal.bms import insulation
    from packhal.drivers.insulation_bridge import BridgeCircuit
    from packhal.tools.insulation import describe_result, read_trace

    circuit = _given(
        series_pos_ohm=series_ohm,
        series_neg_ohm=series_ohm if series_neg_ohm is None else series_neg_ohm,
        feedback_pos_ohm=feedback_ohm,
        feedback_neg_ohm=feedback_ohm if feedback_neg_ohm is None else feedback_neg_ohm,
        reference_v=reference_v,
        output_min_v=output_min_v,
        output_max_v=output_max_v,
        resistor_tolerance=resistor_tolerance,
        battery_tolerance=battery_tolerance,
        amplifier_offset_v=amplifier_offset_v,
        amplifier_bias_a=amplifier_bias_a,
        amplifier_gain=amplifier_gain,
        adc_offset_v=adc_offset_v,
        adc_linearity_v=adc_linearity_v,
    )
    limits = _given(
        warning_ohm_per_volt=warning_ohm_per_volt,
        fault_ohm_per_volt=fault_ohm_per_volt,
        min_battery_v=min_battery_v,
        max_misfit=max_misfit,
    )
    bridge = BridgeCircuit(**circuit)
    settings = insulation.InsulationSettings(method=insulation.Method(method), **limits)
    samples = read_trace(trace, table_options(column, unit, decimal))
    result = insulation.solve(samples, bridge, settings)
    print(json_line(result.as_record()) if json else describe_result(result))


def _given(**options: float | None) -> dict[str, float]:
    """The library keeps the defaults, and is too slow to import just to show them."""
    return {name: value for name, value in options.items() if value is not None}
