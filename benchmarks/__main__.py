"""`python -m benchmarks [NAME ...]` runs the named benchmarks, or all; exits 1 on a miss."""

import importlib
import pkgutil
import sys

import benchmarks
from benchmarks.figure import report

_PREFIX = "bench_"


def main(names: list[str]) -> int:
    known = [
        module.name.removeprefix(_PREFIX)
        for module in pkgutil.iter_modules(benchmarks.__path__)
        if module.name.startswith(_PREFIX)
    ]
    if unknown := sorted(set(names) - set(known)):
        print(f"no benchmark {', '.join(unknown)}; there are {', '.join(known)}", file=sys.stderr)
        return 2
    missed = False
    for name in names or known:
        print(name, flush=True)
        missed |= not report(importlib.import_module(f"benchmarks.{_PREFIX}{name}").measure())
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
