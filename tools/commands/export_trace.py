"""`packhal export TRACE`: a bus trace as waveforms."""

import sys
from contextlib import suppress
from pathlib import Path

from packhal.hal import ConfigError
from packhal.hal.trace.steps import HEADER_KEY
from packhal.tools.files import atomic_write
from packhal.tools.terminal import json_line, printable

_HEAD_BYTES = 128
_VCD_START = b"$timescale"


def wants_waveforms(source: str | Path | None, out: Path | None) -> bool:
    """Whether `source` is a trace. `ConfigError` if it is none, but `out` asks for waveforms."""
    head = b""
    if source is not None and Path(source).is_file():
        with suppress(OSError), Path(source).open("rb") as stream:
            head = stream.read(_HEAD_BYTES).replace(b"\0", b"")  # It may be in UTF-16.
    if f'"{HEADER_KEY}"'.encode() in head:
        return True
    if out is not None and out.suffix.lower() == ".vcd":
        cause = "no trace was named" if source is None else f"{source} is missing or is no trace"
        raise ConfigError(f"{cause}: record one with --trace, then `packhal export TRACE -o {out}`")
    return False


def export_trace(path: Path, out: Path | None, json: bool) -> None:
    """Write `out`, or else stdout. Only an earlier dump is ever replaced."""
    from packhal.hal.trace.reader import read_trace
    from packhal.hal.trace.vcd import write_vcd

    if json and out is None:
        raise ConfigError("the waveforms and --json would share stdout: give --out FILE.vcd")
    trace = read_trace(path)
    if out is None:
        write_vcd(trace, sys.stdout)
        return
    if out.suffix.lower() in (".sr", ".csv", ".bdf"):
        raise ConfigError(f"a trace is exported as VCD, not {out.suffix}: give --out FILE.vcd")
    with atomic_write(out) as stream:
        if out.is_file():
            with out.open("rb") as old:
                if old.read(len(_VCD_START)) not in (b"", _VCD_START):
                    raise ConfigError(f"{out} exists and is no earlier export; choose another name")
        wires = write_vcd(trace, stream)
    if json:
        print(json_line({"file": str(out), "wires": wires, "simulated": trace.simulated}))
    else:
        print(printable(f"{'SIMULATED: ' * trace.simulated}{len(wires)} wires in {out}"))
        print(printable(f"The waveforms stop because {trace.ending}."))
        print("In PulseView, choose Import Value Change Dump data from the Open menu.")
