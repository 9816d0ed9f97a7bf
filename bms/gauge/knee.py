"""Notices a cell that is empty long before the filter expects it, or long after.

The filter sees only the slope of the curve where it believes the cell to be. Left alone, it would
bend the curve and the resistance to fit a knee, and keep the wrong capacity.
"""

from packhal.bms.gauge import states as st
from packhal.bms.gauge.blocks import Block
from packhal.bms.gauge.circuit import GRID
from packhal.bms.gauge.curves import interpolate
from packhal.bms.gauge.display import IDLE_C_RATE
from packhal.bms.gauge.filter import PackFilter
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


def proven_soc(
    pack: PackFilter, prior: Prior, block: Block, *, at_cut_off: bool
) -> tuple[int, float] | None:
    """The lowest cell, counted from 0, and its state of charge, if the filter is far from it."""
    cells_v, layout, chemistry = block.cells_v or [], prior.layout, prior.model.chemistry
    cell = cells_v.index(volts := min(cells_v))
    depth, fade, resistance = pack.mean[layout.depth.start + cell :: layout.cells].tolist()
    soc, (knee_v, most_socs) = 1 - depth * fade, _KNEES[chemistry]
    if volts > knee_v[-1] and soc > _NEARLY_EMPTY:
        return None
    load_v = min(float(pack.response.parts_v[:3, len(GRID) // 4].sum()), 0.0)
    if soc <= _NEARLY_EMPTY:
        on_plateau = load_v < 0 and volts - load_v * min(1 + resistance, 1) > _PLATEAU_V[chemistry]
        return (cell, _PLATEAU_SOC) if on_plateau and block.c_rate < -IDLE_C_RATE else None
    moderate = block.temperature_c > _WARM_C and block.rms_c_rate < _MODERATE_C_RATE
    if at_cut_off and moderate and volts < knee_v[-2]:
        most = _LEFT_AT_CUT_OFF
    else:
        scale = max(1 + resistance, 1) + max(float(pack.mean[st.NEAR_EMPTY]), 0)
        rest_v = volts - _LOAD_MARGIN * scale * load_v
        most = interpolate(rest_v, knee_v, most_socs) if rest_v < knee_v[-1] else 1.0
    return (cell, _LIKELY_SHARE * most) if soc > most + _WRONG_SOC else None
