"""What is believed of the cells before any reading, and the rival guesses at their charge."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from packhal.bms.gauge import states
from packhal.bms.gauge.circuit import FIRST_SLOW, SOCS
from packhal.bms.gauge.curves import GENERIC_CURVES, NICKEL_FAMILIES, Window, curve_for
from packhal.bms.gauge.mixture import Mixture
from packhal.bms.gauge.model import RESISTANCE_SOCS, Branch, FittedCell, Floats
from packhal.bms.gauge.tuning import tuning_for

_MIDDLE = RESISTANCE_SOCS.index(0.65)
# Some nickel cells have next to no hysteresis or slow diffusion, so half is the safest guess.
_SHARES = {"nmc": 0.5, "lfp": 0.9}
# Other makes of LFP cell rest a little higher than the one that stands in.
_LFP_ABOVE_V = 0.004
_KNOT_SOCS = np.array(states.KNOT_SOCS)
_APART = abs(_KNOT_SOCS - _KNOT_SOCS[:, None])
# Two makes' curves differ mostly by a broad bulge, and a little in their detail.
_DETAIL = np.exp(-_APART / 0.1)
_CORRELATION = 0.8 * np.exp(-0.5 * (_APART / 0.25) ** 2) + 0.2 * _DETAIL
# How far the cells of one pack differ. One cell in a pack may be much weaker than that.
_CELL_FADE_SIGMA = 0.075
_CELL_RESISTANCE_SIGMA = 0.15


class Family(NamedTuple):
    """A kind of cell that the pack may be made of."""

    odds: float
    correction_v: Floats
    """At each knot, above the model's rest curve."""

    sigma_v: float
    sigma_soc: float
    """How far its bends may lie from where they are expected."""


class Prior:
    """The model that the filter corrects, and how far from it the pack's cells may lie."""

    def __init__(self, model: FittedCell, cells: int, window: Window, *, stand_in: bool) -> None:
        self.layout = states.Layout(cells)
        self.tuning = tuning_for(model.chemistry, stand_in=stand_in)
        self.model = _generalise(model, window) if stand_in else model
        self.usual = window.suits(model.chemistry)
        self._centred = stand_in and model.chemistry == "lfp"
        self._families = self._list_families(stand_in)
        self.checksum = zlib.crc32(np.round(self.model.rest_v, 4).tobytes())
        """Corrections that were learned mean nothing on another curve."""

    def beliefs(self) -> Mixture:
        """A hypothesis for each family and degree of wear, which says nothing of the charge."""
        layout, tuning, cells = self.layout, self.tuning, self.layout.cells
        sigmas = np.ones(layout.size)
        sigmas[states.HYSTERESIS] = tuning.hysteresis
        sigmas[[states.MEDIUM, states.SLOW, states.NEAR_EMPTY]] = tuning.slow_resistance
        sigmas[states.COLD] = tuning.activation_k / 1000
        sigmas[states.DIFFUSION] = tuning.diffusion_h[1]
        sigmas[states.OFFSET] = tuning.offset_c_rate
        apart = np.eye(cells) * (1 - 1 / cells)
        parts: list[Mixture] = []
        for family in self._families:
            for capacity, sigma, odds in tuning.capacities:
                fade = self.model.rated_ah / self.model.capacity_ah / capacity
                part = Mixture(
                    np.zeros((1, layout.size)),
                    np.diag(sigmas**2)[None],
                    np.array([family.odds * odds]),
                    np.array([len(parts)]),
                )
                part.means[:, states.DIFFUSION] = tuning.diffusion_h[0]
                part.reset(states.KNOTS, family.correction_v, self._curve_covariance(family))
                spread = (sigma / capacity) ** 2 + _CELL_FADE_SIGMA**2 * apart
                part.reset(layout.fade, fade, fade**2 * spread)
                spread = tuning.resistance**2 + _CELL_RESISTANCE_SIGMA**2 * apart
                part.reset(layout.resistance, tuning.resistance_mean, spread)
                parts.append(part)
        mixture = Mixture.join(parts)
        if self._centred:
            # LFP cells share the middle of their two branches, however far apart those lie.
            mixing = np.eye(layout.size)
            gap_v = np.interp(_KNOT_SOCS, SOCS, self.model.hysteresis_v)
            mixing[states.KNOTS, states.HYSTERESIS] = -gap_v / 2
            mixture.covariances = mixing @ mixture.covariances @ mixing.T
        return mixture

    def _curve_covariance(self, family: Family) -> Floats:
        rest_v = np.interp(_KNOT_SOCS, SOCS, self.model.rest_v) + family.correction_v
        # The ends are where the charger and the cut-off put them, on every make.
        free = np.minimum(0.3 + 6 * _KNOT_SOCS, np.minimum(0.3 + 3 * (1 - _KNOT_SOCS), 1))
        slopes = np.gradient(rest_v, _KNOT_SOCS)
        across_v = family.sigma_v * free
        along_v = np.minimum(family.sigma_soc * free * slopes, 0.15)
        covariance: Floats = _CORRELATION * np.outer(across_v, across_v)
        covariance += _DETAIL * np.outer(along_v, along_v)
        return covariance

    def _list_families(self, stand_in: bool) -> list[Family]:
        """The last is so vague that it takes any cell."""
        model, same = self.model, np.zeros(len(_KNOT_SOCS))
        lfp = model.chemistry == "lfp"
        vague = Family(0.03, same, 0.04 if lfp else 0.1, 0.05)
        if not stand_in:
            sigma_v = max(0.002 if lfp else 0.004, 0.5 * model.error_v)
            return [Family(1.0, same, sigma_v, 0.005), vague._replace(odds=0.002)]
        if not self.usual:
            return [Family(1.0, same, 0.2, 0.05)]
        if lfp:
            return [Family(1.0, same + _LFP_ABOVE_V, 0.008, 0.025), vague]
        generic = [GENERIC_CURVES["nmc"].rest_v(soc) for soc in states.KNOT_SOCS]
        return [
            *(
                Family(odds, np.array(list(map(curve.rest_v, _KNOT_SOCS))) - generic, 0.022, 0.03)
                for odds, curve in NICKEL_FAMILIES
            ),
            vague,
        ]


def _generalise(model: FittedCell, window: Window) -> FittedCell:
    """Strips a model of what is peculiar to its cell, so that it can serve another make."""
    share = _SHARES[model.chemistry]
    branches = tuple(
        Branch(
            ohm=(branch.ohm[_MIDDLE] * (share if index > FIRST_SLOW else 1),) * len(branch.ohm),
            activation_k=branch.activation_k,
        )
        for index, branch in enumerate(model.branches)
    )
    hysteresis_v = tuple(share * volts for volts in model.hysteresis_v)
    rest_v: Sequence[float]
    # LFP cells share one curve, and other cells do not.
    if model.chemistry == "lfp" and window.suits("lfp"):
        rest_v = model.rest_v
    else:
        rest_v = list(map(curve_for(model.chemistry, window).rest_v, SOCS.tolist()))
    changes = {"branches": branches, "hysteresis_v": hysteresis_v, "rest_v": tuple(rest_v)}
    return model.model_copy(update=changes | {"capacity_ah": model.rated_ah})
