"""The model gauge's saved state, and the filter's beliefs packed into it and unpacked again.

Version 1 held only a summary of each cell. Version 2 adds the filter's hypotheses, which serve
while the model is the same; with another model, the summary is carried over.
"""

import base64
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from packhal.bms.gauge import states as st
from packhal.bms.gauge.circuit import SOCS
from packhal.bms.gauge.curves import Window
from packhal.bms.gauge.mixture import Mixture
from packhal.bms.gauge.model import FittedCell, Floats
from packhal.bms.gauge.prior import Prior
from packhal.bms.gauge.saved import Fraction, Record, SavedState, read_state
from packhal.bms.gauge.start import GUESSED, place
from packhal.hal import ConfigError

_MOST_HYPOTHESES = 3
_KEPT_WEIGHT = 0.97
_FULL_SCALE = 32767
# Version 1 let a borrowed curve drag the charge and the capacity, and was sure of both.
_BORROWED_SIGMA = 0.05
_CARRIED_SIGMA = 0.03
_BELIEVABLE_CAPACITY = (0.4, 1.1)

_Sigma = Annotated[float, Field(ge=1e-9, le=100)]
_Value = Annotated[float, Field(ge=-100, le=100)]
_Learned = Annotated[float, Field(gt=0, le=1e9)] | None


class CellSummary(Record):
    soc: Fraction
    soc_sigma: _Sigma
    capacity_ah: _Learned = None
    resistance_ohm: _Learned = None


class Hypothesis(Record):
    weight: Annotated[float, Field(gt=0, le=1)]
    means: tuple[_Value, ...]
    sigmas: tuple[_Sigma, ...]
    correlations: str
    """The lower triangle of their Cholesky factor, as 16-bit integers in base64. Rounding that
    factor cannot make the covariance indefinite, as rounding the covariance would."""


class Saved(SavedState):
    summary: tuple[CellSummary, ...] | None = None
    offset_a: float = 0.0
    checksum: int = 0
    hypotheses: tuple[Hypothesis, ...] = Field(default=(), max_length=_MOST_HYPOTHESES)
    load_c_rate: Annotated[float, Field(ge=-1000, le=0)] = -0.2
    load_variance: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    shortfall: Annotated[float, Field(ge=-5, le=5)] = 0.0
    unusable: Annotated[float, Field(ge=0, le=5)] = 0.0
    lowest_v: Annotated[float, Field(ge=0, le=5)] = 5.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.summary is not None and len(self.summary) != self.cells:
            raise ValueError("cells are missing")
        layout = st.Layout(self.cells)
        size = len(layout.saved)
        for each in self.hypotheses:
            packed = len(base64.b64decode(each.correlations))
            if (len(each.means), len(each.sigmas), packed) != (size, size, size * (size + 1)):
                raise ValueError("states are missing")
            if min(each.means[-2 * self.cells : -self.cells]) < 0.1:
                raise ValueError("a capacity makes no sense")
        return self


class _CellV1(Record):
    means: tuple[_Value, _Value, _Value, _Value, _Value]
    sigmas: tuple[_Sigma, _Sigma, _Sigma, _Sigma, _Sigma]
    capacity_ah: _Learned
    resistance_ohm: _Learned


class _SavedV1(SavedState):
    beliefs: tuple[_CellV1, ...] | None


def read_saved(state: Mapping[str, Any], *, kind: str, cells: int, stand_in: bool) -> Saved:
    if not isinstance(state, Mapping) or state.get("version") != 1:
        return read_state(Saved, state, kind=kind, cells=cells)
    old = read_state(_SavedV1, state, kind=kind, cells=cells)
    if old.beliefs is not None and len(old.beliefs) != cells:
        raise ConfigError("the saved gauge state is damaged: cells are missing")
    low_ah, high_ah = (share * old.capacity_ah for share in _BELIEVABLE_CAPACITY)
    summary = tuple(
        CellSummary(
            soc=min(max(cell.means[0], 0.0), 1.0),
            soc_sigma=max(cell.sigmas[0], stand_in * _BORROWED_SIGMA),
            capacity_ah=cell.capacity_ah
            if not stand_in or low_ah <= (cell.capacity_ah or 0) <= high_ah
            else None,
            resistance_ohm=cell.resistance_ohm,
        )
        for cell in old.beliefs or ()
    )
    offset_a = old.beliefs[0].means[1] * old.capacity_ah if old.beliefs else 0.0
    kept = old.model_dump(exclude={"beliefs", "version"})
    return Saved(**kept, summary=summary or None, offset_a=offset_a)


def pack(mixture: Mixture, layout: st.Layout) -> tuple[Hypothesis, ...]:
    """The likeliest first guesses, each merged into one hypothesis."""
    # Faint rivals are left out, or each restart would blur the charge a little more.
    order = np.argsort(-mixture.weights)
    likely = mixture.take(
        order[: np.searchsorted(mixture.weights[order].cumsum(), _KEPT_WEIGHT) + 1]
    )
    merged = likely.merged(likely.origins % GUESSED)
    packed = []
    for index in np.argsort(-merged.weights)[:_MOST_HYPOTHESES]:
        covariance = merged.covariances[index][np.ix_(layout.saved, layout.saved)]
        sigmas = np.sqrt(abs(covariance.diagonal())).clip(1e-6, 100)
        correlations = covariance / np.outer(sigmas, sigmas)
        root = _root(correlations).clip(-1, 1)
        lower = np.round(_FULL_SCALE * root[np.tril_indices(len(root))]).astype("<i2")
        packed.append(
            Hypothesis(
                weight=min(merged.weights[index], 1.0),
                means=merged.means[index, layout.saved].round(6).tolist(),
                sigmas=sigmas.round(7).tolist(),
                correlations=base64.b64encode(lower.tobytes()).decode(),
            )
        )
    return tuple(packed)


def unpack(saved: Saved, prior: Prior, rated_ah: float, model_ohm: float) -> Mixture:
    """The saved beliefs, for a pack that is now rated at `rated_ah`."""
    if not saved.hypotheses or saved.checksum != prior.checksum:
        return _from_summary(saved, prior, rated_ah, model_ohm)
    layout, count = prior.layout, len(saved.hypotheses)
    mixture = prior.beliefs().take(np.zeros(count, int))
    mixture.origins = np.arange(count)
    for index, each in enumerate(saved.hypotheses):
        root = np.zeros((len(each.means),) * 2)
        root[np.tril_indices(len(root))] = np.frombuffer(base64.b64decode(each.correlations), "<i2")
        root *= np.array(each.sigmas)[:, None] / _FULL_SCALE
        mixture.weights[index], mixture.means[index, layout.saved] = each.weight, each.means
        mixture.covariances[index][np.ix_(layout.saved, layout.saved)] = root @ root.T
    mixture.reweigh(1.0)
    if saved.capacity_ah != rated_ah:
        _rerate(mixture, layout, rated_ah / saved.capacity_ah, keeps_capacity(saved, rated_ah))
    return mixture


def keeps_capacity(saved: Saved, rated_ah: float) -> bool:
    """Whether a capacity has been learned, and a corrected rating leaves it believable."""
    learned_ah = [cell.capacity_ah for cell in saved.summary or () if cell.capacity_ah]
    low, high = _BELIEVABLE_CAPACITY
    same = saved.capacity_ah == rated_ah
    return bool(learned_ah) and (same or low < max(learned_ah) / rated_ah < high + 0.2)


def _rerate(mixture: Mixture, layout: st.Layout, ratio: float, keep_capacity: bool) -> None:
    """Put what is measured against the rating in terms of a rating `ratio` times as high."""
    scales, shifts = np.ones(layout.size), np.zeros(layout.size)
    scales[st.OFFSET] = 1 / ratio
    for resistances in (slice(st.MEDIUM, st.SLOW + 1), layout.resistance):
        scales[resistances], shifts[resistances] = ratio, ratio - 1
    if keep_capacity:
        scales[layout.depth], scales[layout.fade] = 1 / ratio, ratio
    mixture.means = mixture.means * scales + shifts
    mixture.covariances *= np.outer(scales, scales)
    # The rating may have changed because the cells have.
    mixture.covariances[:, layout.fade, layout.fade] += min(abs(ratio - 1) / 2, 0.15) ** 2


def _from_summary(saved: Saved, prior: Prior, rated_ah: float, model_ohm: float) -> Mixture:
    layout, mixture = prior.layout, prior.beliefs()
    if saved.summary is None:
        return mixture
    mixture.means[:, st.OFFSET] = min(max(saved.offset_a / rated_ah, -0.1), 0.1)
    keep_capacity = keeps_capacity(saved, rated_ah)
    own = np.eye(layout.cells)
    if keep_capacity:
        known = [cell.capacity_ah for cell in saved.summary if cell.capacity_ah]
        sizes_ah = np.array([cell.capacity_ah or max(known) for cell in saved.summary])
        fades = (rated_ah / sizes_ah).clip(*st.FADE_RANGE)
        mixture = mixture.merged(mixture.origins // len(prior.tuning.capacities))
        mixture.reset(layout.fade, fades, np.outer(fades, fades) * _CARRIED_SIGMA**2 * (1 + own))
    for index, cell in enumerate(saved.summary):
        if cell.resistance_ohm:
            excess = min(cell.resistance_ohm / model_ohm - 1, 50)
            mixture.observe_state(layout.resistance.start + index, excess, 0.15**2)
    socs, sigmas = np.array([(cell.soc, cell.soc_sigma) for cell in saved.summary]).T
    place(mixture, layout, socs, np.outer(sigmas, sigmas) * (0.8 + 0.2 * own))
    return mixture


def learned_cell(state: Mapping[str, Any], stand_in: FittedCell) -> tuple[Floats, Floats, float]:
    """The rest voltage and the hysteresis at each of `SOCS`, and the capacity, that a gauge of one
    cell had learned from `stand_in` when it saved `state`."""
    saved, prior = Saved.model_validate(state), Prior(stand_in, 1, Window(), stand_in=True)
    mixture = unpack(saved, prior, saved.capacity_ah, 1.0)
    mean = mixture.weights @ mixture.means
    return (
        np.interp(SOCS, st.KNOT_SOCS, mean[st.KNOTS]) + prior.model.rest_v,
        np.multiply(prior.model.hysteresis_v, 1 + mean[st.HYSTERESIS]),
        saved.capacity_ah / float(mean[prior.layout.fade.start]),
    )


def _root(correlations: Floats) -> Floats:
    """Its Cholesky factor. Eigenvalues wake BLAS's threads, so they are only the last resort."""
    unit = np.eye(len(correlations))
    try:
        return np.asarray(np.linalg.cholesky(correlations + 1e-7 * unit), dtype=np.float64)
    except np.linalg.LinAlgError:
        slack = 1e-7 - 2 * min(np.linalg.eigvalsh(correlations)[0], 0)
        return np.asarray(np.linalg.cholesky(correlations + slack * unit), dtype=np.float64)
