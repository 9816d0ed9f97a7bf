"""Things that happen to a rig. Each begins, yields while it lasts, and is then undone."""

import contextlib
from collections.abc import Iterator

from campaign.world import World


@contextlib.contextmanager
def condition(world: World, *hazards: str, lingers_s: float = 0.0) -> Iterator[None]:
    """Tell the judge of something that the fakes do not show."""
    world.conditions.update(hazards)
    yield
    if lingers_s:
        world.after(lingers_s, lambda: world.conditions.difference_update(hazards))
    else:
        world.conditions.difference_update(hazards)
