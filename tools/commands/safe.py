"""`packhal safe` and `packhal ship`."""

from collections.abc import Mapping
from typing import Annotated

import typer

from packhal.hal import ConfigError, UnavailableError
from packhal.tools.commands.operate import switch_off_if_running
from packhal.tools.commands.options import JsonOption, RigArgument, TraceOption
from packhal.tools.signals import stop_on_signals
from packhal.tools.terminal import json_line


def safe(rig: RigArgument, json: JsonOption = False, trace: TraceOption = None) -> None:
    """Open the FETs, the contactors and the insulation switches, and stop balancing.

    If a service has the rig, it is asked to switch the pack off, until `packhal on`.
    """
    from packhal.tools.rig.loading import load_rig
    from packhal.tools.rig.opening import connect
    from packhal.tools.safe_state import reach_safe_state

    loaded = load_rig(rig, despite_plugins=True)
    if loaded.settings.simulated and switch_off_if_running(loaded, json):
        return
    try:
        with (
            stop_on_signals(lambda _: None),
            connect(loaded, trace=trace, calibrated=False) as opened,
        ):
            state = reach_safe_state(opened)
    except UnavailableError:
        # The store is tried last, since after a crash its disk may be what has failed.
        if not switch_off_if_running(loaded, json):
            raise
        return
    _report(state, opened.simulated, json)


def ship(
    rig: RigArgument,
    force: Annotated[
        bool, typer.Option("--force", help="Even if the pack powers this host.")
    ] = False,
    json: JsonOption = False,
    trace: TraceOption = None,
) -> None:
    """Put the cell monitor to sleep, for storage. Its boot button wakes it."""
    from packhal.tools.boards.registry import monitor_names
    from packhal.tools.rig.loading import load_rig
    from packhal.tools.rig.opening import connect

    loaded = load_rig(rig, despite_plugins=True)
    if (monitor := loaded.settings.monitor) is None:
        raise ConfigError(f"the rig {loaded.name} has no {monitor_names()[0]} to put to sleep")
    if monitor.pack.keep_discharge and not force:
        raise ConfigError("the rig has keep_discharge, so this cuts the host's power; give --force")
    with stop_on_signals(lambda _: None), connect(loaded, trace=trace, calibrated=False) as opened:
        opened.parts[monitor.name].ship()
    _report({"charge_fet": False, "discharge_fet": False, "asleep": True}, opened.simulated, json)


def _report(state: Mapping[str, object], simulated: bool, json: bool) -> None:
    if json:
        print(json_line({**state, "simulated": simulated}))
        return
    words = {
        "charge_fet": (
            "charge FET open",
            "charge FET kept closed, or the running load would overheat it",
        ),
        "discharge_fet": ("discharge FET open", "discharge FET kept closed"),
        "balancing": ("balancing off", ""),
        "switches_open": ("", "insulation switches open"),
        "contactors_open": ("", "contactors open"),
        "asleep": ("", "the monitor is in ship mode until its boot button is pressed"),
        "left_to_firmware": ("", "TI's firmware keeps control of the FETs"),
    }
    said = [words[key][bool(value)] for key, value in state.items()]
    print(f"{'SIMULATED: ' * simulated}{', '.join(said) or 'this rig has nothing to switch'}")
    if state.get("discharge_fet"):
        print("The pack stays ON, as keep_discharge asks. Only the monitor's own trips protect it.")
