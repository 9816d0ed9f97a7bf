import json
import tempfile
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from packhal.tools.cli import main

settings.register_profile(
    "packhal",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("packhal")


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def packhal(capsys):
    """Runs the command line in this process."""

    def run(*args):
        status = main([str(arg) for arg in args])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def _private_root(tmp_path_factory):
    return tmp_path_factory.mktemp("private")


@pytest.fixture(autouse=True)
def _private_folders(_private_root, monkeypatch):
    """Keeps tests off the machine's rig locks and the user's own store."""
    # Not `mktemp`, which lists all the earlier folders to number the next.
    folder = tempfile.mkdtemp(dir=_private_root)
    for name in ("PACKHAL_LOCK_DIR", "XDG_STATE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, folder)
    for name in ("STATE_DIRECTORY", "NOTIFY_SOCKET"):
        monkeypatch.delenv(name, raising=False)
