"""The speed of `packhal gauge replay` beside that of another installation, such as a release.

    python -m benchmarks.gauge_speed OTHER_PYTHON LOG --cell NAME [OPTION ...]

The two take turns, so that both meet the same load on the machine.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.figure import Figure, report

_TURNS = 3
# The first call pays for the imports.
_TIMED = """
import sys, time
from packhal.tools.cli import main
assert not main(sys.argv[1:])
start_s = time.process_time()
main(sys.argv[1:])
print(time.process_time() - start_s)
"""


def _cpu_s(python: str, call: list[str]) -> float:
    return float(subprocess.check_output([python, "-P", "-c", _TIMED, *call]).split()[-1])


def main(other: str, *options: str) -> int:
    with tempfile.TemporaryDirectory() as folder:
        call = ["gauge", "replay", *options, "--out", str(Path(folder, "out.csv"))]
        ratios = [_cpu_s(other, call) / _cpu_s(sys.executable, call) for _ in range(_TURNS)]
    return int(
        not report([Figure("replay's speed, relative", median(ratios), "x", at_least=2 / 3)])
    )


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
