"""What `packhal capture` costs: memory over a run, and the speed of its two file formats."""

import contextlib
import io
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

from benchmarks.figure import Figure, cpu_seconds
from packhal.tools.capture.formats import open_capture
from packhal.tools.capture.recorder import adc_of, capture
from packhal.tools.rig import open_rig
from packhal.tools.rig.loading import load_rig

_TOP_RATE_SPS = 14400
_BLOCKS = 50


def _peak_kb(path: Path, count: int) -> float:
    tracemalloc.start()
    with contextlib.redirect_stdout(io.StringIO()):
        capture(load_rig("demo-hv"), "tida03050", path, count=count, rate_sps=3600)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e3


def _writing(path: Path) -> Figure:
    with open_rig("demo-hv") as rig, adc_of(rig, "tida03050").stream(_TOP_RATE_SPS) as source:
        rows = source.read(np.iinfo(np.int32).max)

    def write() -> None:
        with open_capture(path, rows.dtype) as file:
            for _ in range(_BLOCKS):
                file.write(rows)

    thousands = _BLOCKS * len(rows) / cpu_seconds(write) / 1e3
    return Figure(
        f"Capture, writing {path.suffix}", thousands, "k rows/s", 10 * _TOP_RATE_SPS / 1e3
    )


def measure() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        text, binary = Path(folder, "out.csv"), Path(folder, "out.npy")
        figures = [_writing(text), _writing(binary)]
        growth_kb = _peak_kb(text, 50_000) - _peak_kb(text, 10_000)
    name = "Capture, more memory for 50 000 simulated samples than for 10 000"
    return [*figures, Figure(name, growth_kb, "kB", at_most=100)]
