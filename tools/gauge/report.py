"""A fit in words and figures, and the plots of a fit and of a replay."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from packhal.bms.gauge.circuit import SOCS, Circuit
from packhal.tools.gauge.replay import Replay
from packhal.tools.plotting import figure, literal
from packhal.tools.terminal import printable

if TYPE_CHECKING:
    from packhal.tools.gauge.fit import Fit

_POOR_FIT_V = 0.02
_NARROW_RANGE_C = 15.0
_UNEQUAL_SLOW_TESTS = 0.05
_LOW_SOC = 0.3
_USUAL_CAPACITY = (0.7, 1.2)
_USUAL_OHM_AH = (0.005, 1.0)


def fit_record(fit: "Fit") -> dict[str, Any]:
    model = fit.model
    return {
        "chemistry": model.chemistry,
        "capacity_ah": model.capacity_ah,
        "slow_discharge_ah": fit.discharge and fit.discharge.capacity_ah,
        "resistance_ohm": Circuit(model).pulse_ohm_ah() / model.rated_ah,
        "hysteresis_v": float(np.median(model.hysteresis_v)),
        "fitted_c": model.fitted_c,
        "logs": [
            {"name": log.name, "rms_error_v": log.rms_error_v, "capacity_ah": log.capacity_ah}
            for log in fit.logs
        ],
        "warnings": _warnings(fit),
    }


def describe_fit(fit: "Fit") -> str:
    record = fit_record(fit)
    lines = [
        f"chemistry   {record['chemistry']}",
        f"capacity    {record['capacity_ah']:.3f} Ah"
        + (f" (slow discharge {fit.discharge.capacity_ah:.3f} Ah)" if fit.discharge else ""),
        f"resistance  {1000 * record['resistance_ohm']:.1f} mOhm in 10 s, at half charge and 25 °C",
        f"hysteresis  {1000 * record['hysteresis_v']:.0f} mV",
        f"fitted at   {' to '.join(dict.fromkeys(f'{c:g}' for c in record['fitted_c']))} °C",
    ]
    lines += [f"{1000 * log.rms_error_v:6.1f} mV RMS  {log.name}" for log in fit.logs]
    lines += [f"note: {warning}" for warning in record["warnings"]]
    return "\n".join(map(printable, lines))


def _warnings(fit: "Fit") -> list[str]:
    model, warnings = fit.model, []
    if fit.at_bounds or fit.error_v > _POOR_FIT_V:
        warnings.append("the fit is poor: check that all logs are of one cell, and look at --plot")
    low, high = _USUAL_CAPACITY
    if not low <= (share := model.capacity_ah / model.rated_ah) <= high:
        warnings.append(f"the capacity is {share:.0%} of the rating: check --rated-ah")
    low, high = _USUAL_OHM_AH
    if not low <= (ohm_ah := Circuit(model).pulse_ohm_ah()) <= high:
        warnings.append(
            f"a resistance of {1000 * ohm_ah / model.rated_ah:.3g} mOhm makes no sense for a cell "
            "of this size: check the current's unit, and that the voltage was taken at the cell"
        )
    if model.fitted_c[1] - model.fitted_c[0] < _NARROW_RANGE_C:
        warnings.append("the temperature dependence is a typical cell's: add a log from the cold")
    if (lowest := min(log.soc.min() for log in fit.logs)) > _LOW_SOC:
        guessed = (
            "the resistance there is" if fit.discharge else "the capacity and the curve there are"
        )
        warnings.append(f"no log goes below {lowest:.0%}, so {guessed} a guess")
    if fit.discharge is None:
        return warnings
    if fit.charge is None:
        warnings.append("the hysteresis is a typical cell's: add a slow charge with --charge")
    elif fit.rejected_hysteresis_v is not None:
        warnings.append(
            f"the slow tests show {1000 * fit.rejected_hysteresis_v:.0f} mV of hysteresis, which "
            "makes no sense, so a typical cell's is used. Resistance in the voltage leads would "
            "do that, and spoil the curve too: try the fit without --discharge and --charge"
        )
    elif abs(ratio := fit.charge.capacity_ah / fit.discharge.capacity_ah - 1) > _UNEQUAL_SLOW_TESTS:
        warnings.append(
            f"the slow charge counted {ratio:+.0%} against the slow discharge, so the hysteresis "
            "is rough: check the cycler's current offset"
        )
    return warnings


def plot_fit(fit: "Fit", path: Path, title: str) -> None:
    with figure(path, rows=2 + len(fit.logs), title=title, share_x=False) as axes:
        curves, errors, *traces = axes
        rest_v = np.array(fit.model.rest_v)
        curves.plot(100 * SOCS, rest_v, label="model at rest, after discharge")
        curves.plot(100 * SOCS, rest_v + fit.model.hysteresis_v, label="after charge")
        for curve, label in ((fit.discharge, "slow tests"), (fit.charge, None)):
            if curve is not None:
                curves.plot(100 * SOCS, curve.volts, "k:", linewidth=1, label=label)
        curves.set(xlabel="state of charge (%)", ylabel="V", ylim=(rest_v[6], rest_v[-2] + 0.05))
        curves.legend()
        for log, trace in zip(fit.logs, traces, strict=True):
            error_mv = 1000 * (log.measured_v - log.model_v)
            errors.plot(100 * log.soc, error_mv, linewidth=0.6, label=literal(log.name))
            trace.plot(log.time_s / 3600, log.measured_v, "k", linewidth=1.1, label="measured")
            trace.plot(log.time_s / 3600, log.model_v, "C1", linewidth=0.4, label="model")
            trace.set_title(f"{literal(log.name)}: {1000 * log.rms_error_v:.1f} mV RMS", loc="left")
            trace.set(xlabel="hours", ylabel="V, 10 s means")
        traces[0].legend()
        most_mv = 5000 * max(log.rms_error_v for log in fit.logs) + 1
        errors.set(xlabel="state of charge (%)", ylabel="measured − model (mV)")
        errors.set_ylim(-most_mv, most_mv)
        errors.legend(ncols=4)


def plot_replay(result: Replay, path: Path, title: str) -> None:
    time_s, soc, sigma, shown, truth = np.array(result.points, dtype=float).reshape(-1, 5).T
    hours, soc, band, truth = (time_s - time_s[:1]) / 3600, 100 * soc, 200 * sigma, 100 * truth
    with figure(path, rows=2 if result.score.rows else 1, title=title) as axes:
        axes[0].plot(hours, soc, label="estimate")
        axes[0].fill_between(hours, soc - band, soc + band, alpha=0.25, label="2 sigma")
        axes[0].plot(hours, 100 * shown, "C2", linewidth=1, label="shown, of the usable charge")
        axes[0].set(ylabel="state of charge (% of rated)", ylim=(-2, 102))
        if result.score.rows:
            axes[0].plot(hours, truth, "k--", linewidth=1, label="soc_ref")
            axes[1].plot(hours, soc - truth)
            axes[1].fill_between(hours, -band, band, alpha=0.25)
            # The first minutes' doubt would flatten all the rest.
            most = 1.3 * np.percentile(np.fmax(band, abs(soc - truth)), 98)
            axes[1].set(ylabel="estimate − soc_ref (points)", ylim=(-most, most))
        axes[0].legend()
        axes[-1].set_xlabel("hours")
