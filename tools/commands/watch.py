"""`packhal watch`."""

import math
from contextlib import suppress

from packhal.tools.commands.duration import ForOption
from packhal.tools.commands.options import JsonOption
from packhal.tools.commands.store_options import OptionalRig, StoreOption
from packhal.tools.terminal import can_show_dashboard


def watch(
    rig: OptionalRig = None,
    store: StoreOption = None,
    json: JsonOption = False,
    duration_s: ForOption = None,
) -> None:
    """Show the dashboard of a running service. It changes nothing."""
    from packhal.tools.store.locating import find_store
    from packhal.tools.store.watcher import Watcher, follow

    duration_s = duration_s or math.inf
    watcher = Watcher(find_store(store, rig))
    if not json and can_show_dashboard():
        from packhal.tools.dashboard.sources import WatchView

        WatchView(watcher, duration_s).show()
        return
    with suppress(KeyboardInterrupt):
        for line in follow(watcher, duration_s, json):
            print(line, flush=True)
