"""Notices a cell that is empty long before the filter expects it, or long after.

The filter sees only the slope of the curve where it believes the cell to be. Left alone, it would
bend the curve and the resistance to fit a knee, and keep the wrong capacity.
"""

import numpy as np

from packhal.bms.gauge import states as st
from packhal.bms.gauge.blocks import Block
from packhal.bms.gauge.circuit import GRID
from packhal.bms.gauge.curves import interpolate
from packhal.bms.gauge.display import IDLE_C_RATE
from packhal.bms.gauge.filter import PackFilter
from packhal.bms.gauge.model import Floats
from packhal.bms.gauge.prior import Prior

# No cell of the chemistry has more than this charge left at these rest voltages.
_KNEES = {
    "nmc": ((2.8, 3.0, 3.1, 3.3), (0.01, 0.03, 0.06, 0.14)),
    "lfp": ((2.4, 2.8, 3.0), (0.01, 0.03, 0.08)),
}
# Nor is it anywhere near empty above this one.
_PLATEAU_V = {"nmc": 3.74, "lfp": 3.22}
_PLATEAU_SOC = 0.25
_NEARLY_EMPTY = 0.04
_LOAD_MARGIN = 1.5
# A warm cell that a steady load of this size has brought to the cut-off has at most this much left.
_WARM_C = 15.0
_MODERATE_C_RATE = 1.5
_LEFT_AT_CUT_OFF = 0.08
_LIKELY_SHARE = 0.7
_WRONG_SOC = 0.13
# Cells that read within this much of the lowest are taken to be like it.
_ALIKE_V = 0.12
# The charge drawn is a measure of the capacity if it is this much, and this well known.
_LEAST_DEPTH = 0.2
_SURE_DEPTH = 0.05


def check_knee(
    pack: PackFilter, prior: Prior, block: Block, *, at_cut_off: bool
) -> tuple[Floats, Floats | None] | None:
    """None while the filter may be right. Otherwise each cell's state of charge and, if the count
    can be trusted, its capacity over the rated one."""
    if block.cells_v is None or block.c_rate > -IDLE_C_RATE or not prior.usual:
        return None
    cell = block.cells_v.index(volts := min(block.cells_v))
    soc = _proven_soc(pack, prior, block, cell, volts, at_cut_off=at_cut_off)
    if soc is None:
        return None
    depths, fades = pack.mean[prior.layout.depth], pack.mean[prior.layout.fade]
    socs, alike = 1 - depths * fades, np.array(block.cells_v) < volts + _ALIKE_V
    socs = np.where(alike, socs + soc - socs[cell], socs).clip(0, 1)
    if depths[cell] < _LEAST_DEPTH or pack.sigmas(cell)[1] > _SURE_DEPTH:
        return socs, None
    return socs, np.where(alike, depths.clip(0.05) / (1 - socs).clip(0.05), 1 / fades)


def _proven_soc(
    pack: PackFilter, prior: Prior, block: Block, cell: int, volts: float, *, at_cut_off: bool
) -> float | None:
    layout, chemistry = prior.layout, prior.model.chemistry
    depth, fade, resistance = pack.mean[layout.depth.start + cell :: layout.cells].tolist()
    soc, (knee_v, most_socs) = 1 - depth * fade, _KNEES[chemistry]
    if volts > knee_v[-1] and soc > _NEARLY_EMPTY:
        return None
    load_v = min(float(pack.response.parts_v[:3, len(GRID) // 4].sum()), 0.0)
    if soc <= _NEARLY_EMPTY:
        on_plateau = load_v < 0 and volts - load_v * min(1 + resistance, 1) > _PLATEAU_V[chemistry]
        return _PLATEAU_SOC if on_plateau else None
    moderate = block.temperature_c > _WARM_C and block.rms_c_rate < _MODERATE_C_RATE
    if at_cut_off and moderate and volts < knee_v[-2]:
        most = _LEFT_AT_CUT_OFF
    else:
        scale = max(1 + resistance, 1) + max(float(pack.mean[st.NEAR_EMPTY]), 0)
        rest_v = volts - _LOAD_MARGIN * scale * load_v
        most = interpolate(rest_v, knee_v, most_socs) if rest_v < knee_v[-1] else 1.0
    return _LIKELY_SHARE * most if soc > most + _WRONG_SOC else None
