"""How the suite runs, and `pytest --rig FILE`: tests/rig, and nothing else, on a user's boards.

pytest at first takes FILE for a test, and looks for options only in the folders above it. So this
cannot be in tests/conftest.py.
"""

import gc
import os
from pathlib import Path

import pytest

_HARMLESS = Path(__file__).parent / "tests" / "rig"

# The matrices are small, so more threads only spin on the cores that other tests need.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# By default the collector searches every imported module and collected test again and again.
gc.set_threshold(50_000)


def pytest_configure(config):
    config.addinivalue_line(
        "markers",
        "slow: waits in real time, starts a process, runs an example or simulates at length",
    )


def pytest_collection_finish():
    gc.freeze()


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers(config):
    """Half as many again as there are cores, since the slow tests spend much time waiting."""
    if "PYTEST_XDIST_AUTO_NUM_WORKERS" in os.environ or config.getoption("markexpr") == "not slow":
        return None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (3 * (cores or 1) + 1) // 2


def pytest_addoption(parser):
    parser.addoption(
        "--rig",
        metavar="FILE",
        help="run only the tests that move no FET and close no switch, on the boards of this rig",
    )


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    if config.getoption("rig") is not None and config.getoption("numprocesses", None):
        raise pytest.UsageError("a rig has one user at a time: leave -n out")


def pytest_ignore_collect(collection_path, config):
    harmless = _HARMLESS in (collection_path, *collection_path.parents)
    if config.getoption("rig") is None or harmless or collection_path in _HARMLESS.parents:
        return None
    return True
