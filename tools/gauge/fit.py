"""Fits the equivalent circuit to a cell's logs.

The tables are linear in the voltage and are solved exactly, inside a search over the few shape
parameters. Every parameter has a physical prior, so what the logs do not show (the cold, say)
comes out as a typical cell's and not as noise. Each log gets its own capacity and contact
resistance, which differ from test to test and must not be mistaken for the cell's behaviour.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pydantic import ValidationError

from packhal.bms.gauge.circuit import (
    FIRST_SLOW,
    SOCS,
    charge_side,
    saturate,
    swing_left,
    thermal_share,
)
from packhal.bms.gauge.model import BRANCHES, RESISTANCE_SOCS, FittedCell, Floats, coldness
from packhal.bms.gauge.saved import first_problem
from packhal.hal import ConfigError
from packhal.hal.extras import needs_extra
from packhal.tools.gauge.fit_data import Blocks
from packhal.tools.gauge.service_log import chemistry_in, survey
from packhal.tools.gauge.slow_test import CellLog, SlowCurve, chemistry_of, hysteresis_v, slow_curve

with needs_extra("lab"):
    from scipy.optimize import least_squares, lsq_linear

# The slow discharge is not quite at rest; a smooth correction at these points mends that.
_CORRECTION_SOCS = (0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 1)
_CORRECTION_SIGMA_V = 0.03
_CORRECTION_STEP_SIGMA_V = 0.002
# Between neighbouring points of a resistance table: steep near empty, flat elsewhere.
_OHM_AH_STEP_SIGMAS = np.array([0.05, 0.03, 0.015, 0.006, 0.004, 0.004, 0.004])
_OHM_AH_SIGMA = 0.3
# Diffusion, which the 400 s lag stands for, slows the most in the cold.
_TYPICAL_LAGS_K = np.array([3500, 3500, 5500, 4000])
_SHAPE_PARAMETERS = BRANCHES + 6
_LOG_PARAMETERS = 3
_FADE = 5
_MOST_SIGMAS = 5.0
_MOST_HYSTERESIS_V = 0.1
_SERVICE_ERROR_V = 0.01


class _Shape(NamedTuple):
    """The parameters that are not linear. The search works in sigmas of their priors."""

    activations_k: Floats
    kinetic_c_rate: float
    saturation_c_rate: float
    hysteresis_width: float
    fade: float
    rest_v_per_k: float

    @classmethod
    def at(cls, sigmas: Floats) -> "_Shape":
        ohmic, kinetic, knee, saturation, width, fade, thermal, lags = sigmas[:8]
        lags_k = _TYPICAL_LAGS_K + 700 * (lags + sigmas[8:_SHAPE_PARAMETERS])
        return cls(
            activations_k=np.array([2000 + 500 * ohmic, 7000 + 1000 * kinetic, *lags_k]),
            kinetic_c_rate=np.exp(0.7 * knee),
            saturation_c_rate=0.3 * np.exp(saturation),
            hysteresis_width=0.1 * np.exp(0.5 * width),
            fade=np.exp(0.05 * fade),
            rest_v_per_k=0.00015 * thermal,
        )


@dataclass(frozen=True)
class LogFit:
    """How the model follows one log, in ten-second means."""

    name: str
    time_s: Floats
    soc: Floats
    measured_v: Floats
    model_v: Floats
    temperatures_c: tuple[float, float]
    capacity_ah: float

    @property
    def rms_error_v(self) -> float:
        return float(np.sqrt(np.mean((self.measured_v - self.model_v) ** 2)))


@dataclass(frozen=True)
class Fit:
    model: FittedCell
    discharge: SlowCurve | None
    charge: SlowCurve | None
    logs: tuple[LogFit, ...]
    error_v: float
    """How closely the model follows these logs, one sigma."""

    at_bounds: bool
    """The search stopped at the edge of what a cell can be."""

    rejected_hysteresis_v: float | None
    """What the slow tests showed, if it was too much to believe."""


def fit_cell(
    discharge_log: CellLog | None,
    charge_log: CellLog | None,
    logs: Sequence[CellLog],
    *,
    rated_ah: float,
    credit: str = "",
    made_by: str = "",
) -> Fit:
    """`ConfigError` names a log that cannot serve. A `soc_ref` column is never used."""
    if not 1e-3 <= rated_ah <= 1e5:
        raise ConfigError(f"the rated capacity must be 0.001 to 100000 Ah, not {rated_ah:g}")
    if discharge_log is None and charge_log is not None:
        raise ConfigError("a slow charge is of use only beside a slow discharge: add --discharge")
    discharge = slow_curve(discharge_log, rated_ah, charging=False) if discharge_log else None
    charge = slow_curve(charge_log, rated_ah, charging=True) if charge_log else None
    blocks = [Blocks(log, rated_ah) for log in logs]
    chemistry = chemistry_of(discharge) if discharge else chemistry_in(blocks)
    for log in blocks:
        log.check_span(discharge.capacity_ah / rated_ah if discharge else 1.2)
    rejected_v = None
    if discharge is None:
        unplaced, found = blocks, survey(blocks, chemistry, rated_ah)
        curve, hysteresis, depths = found.curve, found.hysteresis_v, found.depths
    else:
        unplaced = [log for log in blocks if not log.place_by_count(discharge, rated_ah)]
        depths = survey(unplaced, chemistry, rated_ah).depths if unplaced else []
        curve, hysteresis = discharge, hysteresis_v(discharge, charge)
        if np.median(hysteresis) > _MOST_HYSTERESIS_V:
            rejected_v, hysteresis = float(np.median(hysteresis)), hysteresis_v(discharge, None)
    for log, log_depths in zip(unplaced, depths, strict=True):
        log.place_at(log_depths, curve, rated_ah)

    problem = _Problem(curve, hysteresis, blocks)
    best = problem.search(slow_test=discharge is not None)
    log_fits = problem.log_fits(best)
    errors_v = [np.median(np.abs(log.measured_v - log.model_v)) for log in log_fits]
    error_v = seen_error_v = 1.48 * float(np.mean(errors_v))
    if discharge is None:
        # The curve was fitted to these same logs, and beyond them it is a guess.
        error_v = max(
            error_v, _SERVICE_ERROR_V * (1 + 4 * max(min(f.soc.min() for f in log_fits), 0))
        )
    fields = problem.model_fields(best, rated_ah) | {
        "chemistry": chemistry,
        "credit": credit,
        "made_by": made_by,
        "rated_ah": rated_ah,
        "fitted_c": (
            round(min(log.temperatures_c[0] for log in log_fits), 1),
            round(max(log.temperatures_c[1] for log in log_fits), 1),
        ),
        "error_v": round(error_v, 4),
    }
    try:
        model = FittedCell.model_validate(fields)
    except ValidationError as error:
        raise ConfigError(
            f"the fit gave no usable model ({first_problem(error)}): check --rated-ah, and that "
            "the logs are all of one cell"
        ) from error
    at_bounds = bool(abs(best).max() >= _MOST_SIGMAS)
    return Fit(model, discharge, charge, log_fits, seen_error_v, at_bounds, rejected_v)


class _Problem:
    def __init__(self, discharge: SlowCurve, hysteresis: Floats, logs: list[Blocks]) -> None:
        self._discharge = discharge
        self._hysteresis_v = hysteresis
        self._logs = logs
        self._weights = [_weights(log, discharge) for log in logs]
        self._prior = _table_prior()

    def search(self, *, slow_test: bool) -> Floats:
        highest = np.full(_SHAPE_PARAMETERS + _LOG_PARAMETERS * len(self._logs), _MOST_SIGMAS)
        lowest, start = -highest, np.zeros_like(highest)
        # No test gets more out of a cell than a slow discharge does.
        lowest[_FADE], start[_FADE], highest[_FADE] = (0, 0.3, 3) if slow_test else (-1, 0, 1)
        best: Floats = least_squares(
            self._residuals,
            start,
            bounds=(lowest, highest),
            method="dogbox",
            ftol=1e-3,
            max_nfev=20,
        ).x
        return best

    def _residuals(self, sigmas: Floats) -> Floats:
        return np.concatenate([self._solve(sigmas)[1], sigmas])

    def log_fits(self, sigmas: Floats) -> tuple[LogFit, ...]:
        tables, fits = self._solve(sigmas)[0], []
        for index, log in enumerate(self._logs):
            soc, fade, design, unexplained_v = self._equations(sigmas, index)
            time_s, measured_v = log.time_s[log.fitted], log.voltage_v[log.fitted]
            model_v = measured_v - unexplained_v + design @ tables
            span_c = (float(log.temperature_c.min()), float(log.temperature_c.max()))
            capacity_ah = self._discharge.capacity_ah / fade
            fits.append(LogFit(log.name, time_s, soc, measured_v, model_v, span_c, capacity_ah))
        return tuple(fits)

    def model_fields(self, sigmas: Floats, rated_ah: float) -> dict[str, object]:
        shape = _Shape.at(sigmas)
        correction_v, ohm_ah = np.split(self._solve(sigmas)[0], [len(_CORRECTION_SOCS)])
        rest_v = self._discharge.volts + np.interp(SOCS, _CORRECTION_SOCS, correction_v)
        rising_v = (np.maximum.accumulate(rest_v) + np.minimum.accumulate(rest_v[::-1])[::-1]) / 2
        tables = np.maximum(ohm_ah, 0).reshape(BRANCHES, -1) / rated_ah
        return {
            "capacity_ah": _round(self._discharge.capacity_ah / shape.fade),
            "hysteresis_width": _round(min(max(shape.hysteresis_width, 0.005), 1.0)),
            "rest_v_per_k": round(float(shape.rest_v_per_k), 6),
            "kinetic_c_rate": _round(shape.kinetic_c_rate),
            "saturation_c_rate": _round(shape.saturation_c_rate),
            "branches": [
                {"ohm": [_round(ohm) for ohm in table], "activation_k": round(activation_k)}
                for table, activation_k in zip(tables, shape.activations_k, strict=True)
            ],
            "rest_v": rising_v.round(4).tolist(),
            "hysteresis_v": self._hysteresis_v.round(4).tolist(),
        }

    def _solve(self, sigmas: Floats) -> tuple[Floats, Floats]:
        """The best tables, with no resistance below zero, and the weighted residuals."""
        designs, targets = [self._prior], [np.zeros(len(self._prior))]
        for index, weights in enumerate(self._weights):
            _, _, design, unexplained_v = self._equations(sigmas, index)
            designs.append(design * weights[:, None])
            targets.append(unexplained_v * weights)
        design, target = np.vstack(designs), np.concatenate(targets)
        root = np.linalg.cholesky(design.T @ design)
        lowest = np.zeros(design.shape[1])
        lowest[: len(_CORRECTION_SOCS)] = -np.inf
        reduced = np.linalg.solve(root, design.T @ target)
        tables = lsq_linear(root.T, reduced, bounds=(lowest, np.inf), method="bvls").x
        return tables, design @ tables - target

    def _equations(self, sigmas: Floats, index: int) -> tuple[Floats, float, Floats, Floats]:
        """A log's charge and fade, the tables' factors, and the voltage left for them."""
        shape, log = _Shape.at(sigmas), self._logs[index]
        capacity, contact, start = sigmas[_SHAPE_PARAMETERS:].reshape(-1, _LOG_PARAMETERS)[index]
        fade = float(shape.fade * np.exp(0.02 * capacity))
        soc = log.start_soc + (0 if log.start_is_sure else 0.1 * start) + log.charge * fade
        width = shape.hysteresis_width
        rest_v = (
            np.interp(soc, SOCS, self._discharge.volts)
            + np.interp(soc, SOCS, self._hysteresis_v)
            * charge_side(log.sides(width), swing_left(soc, width))
            + shape.rest_v_per_k * (log.temperature_c - 25) * thermal_share(soc)
        )
        drives = _drives(log, shape)
        drives[0] *= np.exp(0.1 * contact)
        soc, drives = soc[log.fitted], drives[:, log.fitted]
        shares = _shares(soc, RESISTANCE_SOCS)
        design = np.hstack([_shares(soc, _CORRECTION_SOCS), *(shares * d[:, None] for d in drives)])
        return soc, fade, design, (log.voltage_v - rest_v)[log.fitted]


def _drives(log: Blocks, shape: _Shape) -> Floats:
    factors = np.exp(np.outer(shape.activations_k, coldness(log.temperature_c)))
    drives: Floats = factors * np.array([log.c_rate, log.c_rate, *log.lags])
    cold_rows = log.row_c_rate * np.exp(shape.activations_k[1] * coldness(log.row_temperature_c))
    drives[1] = log.mean(saturate(cold_rows, shape.kinetic_c_rate))
    drives[FIRST_SLOW:] = saturate(drives[FIRST_SLOW:], shape.saturation_c_rate)
    return drives


def _shares(soc: Floats, points: Sequence[float]) -> Floats:
    """What each point of a table adds to its linear interpolation at `soc`."""
    return np.column_stack([np.interp(soc, points, unit) for unit in np.eye(len(points))])


def _weights(log: Blocks, discharge: SlowCurve) -> Floats:
    """Each 5 % of each log counts alike, however long it lasts; load and steep parts count less."""
    soc = log.start_soc + log.charge
    below_v, rest_v, above_v = (np.interp(soc + d, SOCS, discharge.volts) for d in (-0.01, 0, 0.01))
    loaded = log.rms_c_rate >= min(0.3, 0.5 * log.rms_c_rate.max())
    ohm_ah = np.median(np.abs(log.voltage_v - rest_v)[loaded] / log.rms_c_rate[loaded])
    variance = 0.0015**2 + (0.04 * ohm_ah * log.rms_c_rate) ** 2 + (0.15 * (above_v - below_v)) ** 2
    bins = (np.maximum(1 - soc[log.fitted], 0) // 0.05).astype(int)
    weights: Floats = np.sqrt(5 / np.maximum(np.bincount(bins)[bins], 30) / variance[log.fitted])
    return weights


def _table_prior() -> Floats:
    """Equations that keep the tables small and smooth."""
    unit = np.eye(len(_CORRECTION_SOCS) + BRANCHES * len(RESISTANCE_SOCS))
    correction, resistances = np.split(unit, [len(_CORRECTION_SOCS)])
    rows = [
        correction / _CORRECTION_SIGMA_V,
        np.diff(correction, axis=0) / _CORRECTION_STEP_SIGMA_V,
        resistances / _OHM_AH_SIGMA,
    ]
    for table in np.split(resistances, BRANCHES):
        rows.append(np.diff(table, axis=0) / _OHM_AH_STEP_SIGMAS[:, None])
    return np.vstack(rows)


def _round(value: float) -> float:
    return float(f"{value:.4g}")
