"""Checks the inverter's CAN interface. It only listens, and sends no frame."""

import json
import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any

from packhal.hal import PackhalError
from packhal.hal.diagnosis import Finding
from packhal.tools.inverter.frames import FROM_INVERTER, LIMITS
from packhal.tools.inverter.port import CHECK_THE_CABLE, CanPort
from packhal.tools.inverter.table import InverterTable
from packhal.tools.rig.inverter import check_inverter
from packhal.tools.rig.schema import RigFile

_LISTEN_S = 1.5


def examine_inverter(settings: RigFile, table: InverterTable) -> Iterator[Finding]:
    if table.simulated:
        yield Finding("interface", True, f"a simulated {table.protocol} inverter")
        return
    try:
        check_inverter(settings)
        if table.interface == "socketcan":
            yield from check_link(table, _describe_link(table.channel or ""))
        heard = _listen(table)
    except PackhalError as error:
        # Each of these messages ends with its cure.
        detail, _, mend = str(error).rpartition("; " if "; " in str(error) else ": ")
        yield Finding("interface", False, detail, mend)
        return
    yield Finding("interface", True, f"{table.where} opens")
    if LIMITS in heard:
        detail = "another battery is sending limits, and the inverter would obey each in turn"
        yield Finding("bus", False, detail, "leave only one battery manager on this bus")
    elif FROM_INVERTER in heard:
        yield Finding("bus", True, "an inverter is heard")
    else:
        advice = f"some speak only to a battery; if `run` finds it silent too, {CHECK_THE_CABLE}"
        yield Finding("bus", True, f"no inverter was heard in {_LISTEN_S:g} s", advice)


def check_link(table: InverterTable, link: Mapping[str, Any]) -> Iterator[Finding]:
    """`link` is what `ip` says of it. A virtual interface has no bitrate."""
    info = link.get("linkinfo", {}).get("info_data", {})
    bitrate = info.get("bittiming", {}).get("bitrate")
    name = table.channel
    mend = (
        f"sudo ip link set {name} down; "
        f"sudo ip link set {name} up type can bitrate {table.bitrate} restart-ms 1000"
    )
    if "UP" not in link.get("flags", ["UP"]):
        yield Finding("link", False, f"{name} is down", mend)
    elif bitrate and abs(bitrate / table.bitrate - 1) > 0.005:
        yield Finding("link", False, f"{name} runs at {bitrate} bit/s, not {table.bitrate}", mend)
    elif info.get("state") == "BUS-OFF":
        yield Finding("link", False, f"{name} is bus-off", f"{CHECK_THE_CABLE}; then {mend}")
    elif bitrate and not info.get("restart_ms"):
        # Only advice, since some drivers do not take it.
        yield Finding("link", True, f"{name} has no restart-ms, so a bus-off would last", mend)


def _describe_link(name: str) -> Mapping[str, Any]:
    """Empty if `ip` is missing or knows no such link; opening it then says what is wrong."""
    command = ["ip", "-json", "-details", "link", "show", "dev", name]
    try:
        shown = subprocess.run(command, capture_output=True, timeout=5, check=True)
        return dict(json.loads(shown.stdout)[0])
    except (OSError, subprocess.SubprocessError, ValueError, LookupError):
        return {}


def _listen(table: InverterTable) -> set[int]:
    heard = set[int]()
    with closing(CanPort(table)) as port:
        deadline_s = time.monotonic() + _LISTEN_S
        while time.monotonic() < deadline_s:
            heard.update(port.receive())
            time.sleep(0.05)
    return heard
