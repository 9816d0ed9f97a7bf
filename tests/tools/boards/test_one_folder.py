"""A board is its folder and its line in `BUILT_IN_BOARDS`."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import packhal
from packhal.tools.boards import BUILT_IN_BOARDS
from support.plugins import EXAMPLE

SCRIPT = """\
import json, packhal.tools.cli as cli
assert cli.__file__.startswith({root!r})
print(json.dumps([cli.main(line.split()) for line in {commands!r}]))
"""


@pytest.mark.slow
def test_adding_and_removing_boards_touches_nothing_else(tmp_path):
    package = tmp_path / "packhal"
    shutil.copytree(Path(packhal.__file__).parent, package)
    boards = package / "tools" / "boards"
    registration = (boards / "__init__.py").read_text(encoding="utf-8")
    for name in ("tida00449_uart", "tipd201", "tida03050", "tida01513", "ads7950", "lmt01"):
        shutil.rmtree(boards / name)
        registration = registration.replace(f'"{name}",', "")
    (boards / "tmp117").mkdir()
    source = (EXAMPLE / "packhal_tmp117" / "board.py").read_text(encoding="utf-8")
    (boards / "tmp117" / "__init__.py").write_text(source + "BOARD = TMP117Board\n")
    shutil.copytree(EXAMPLE / "packhal_tmp117", tmp_path / "packhal_tmp117")
    (boards / "__init__.py").write_text(registration.replace('"ads1259",', '"ads1259", "tmp117",'))
    commands = [
        "init --host simulated --board tida00449 --board tmp117",
        "doctor rig.toml",
        "calibrate rig.toml tida00449.shunt --yes",
        "safe rig.toml",
        "read demo-hv",
        "run rig.toml --for 1 --speed max --json",
    ]
    script = SCRIPT.format(root=str(tmp_path), commands=commands)
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    *_, record, statuses = done.stdout.splitlines()
    assert json.loads(statuses) == [0, 0, 0, 0, 2, 0], done.stderr
    assert "tipd201: unknown key" in done.stderr
    assert json.loads(record)["sensors"] == {"tmp117_temperature_c": 25.0}


def test_nothing_imports_a_boards_folder():
    tools = Path(packhal.__file__).parent / "tools"
    reaching = re.compile(rf"tools\.boards(?:\.| import )({'|'.join(BUILT_IN_BOARDS)})\b")
    found = {
        (path.parent.name, board)
        for path in tools.rglob("*.py")
        for board in reaching.findall(path.read_text(encoding="utf-8"))
    }
    assert found
    assert [(folder, board) for folder, board in found if folder != board] == []
