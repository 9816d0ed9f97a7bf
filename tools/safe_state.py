"""Brings every board of a rig to its safe state."""

from packhal.hal import PackhalError
from packhal.tools.boards.results import SafeState
from packhal.tools.rig import Rig


def reach_safe_state(rig: Rig) -> SafeState:
    """The state as read back. A board that fails is reported only after the others were tried."""
    state: SafeState = {}
    failures = []
    # High-voltage switches come first.
    for board in sorted(rig.parts.values(), key=lambda board: board.switch_lines is None):
        try:
            state |= board.make_safe()
        except PackhalError as error:
            failures.append(f"{board.name} is NOT known to be safe: {error}")
    if failures:
        raise PackhalError("\n".join(failures))
    return state
