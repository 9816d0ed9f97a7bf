"""`import packhal`, and the links through which an editable install finds the layers."""

import pydoc
import runpy
import shutil
import subprocess
import sys
import textwrap
from importlib.metadata import version
from pathlib import Path

import pytest

import packhal
import packhal.tools.rig

link_layer = runpy.run_path(str(Path(__file__).parents[1] / "scripts/link_layers.py"))["link_layer"]


def python(code, *flags, cwd=None):
    command = [sys.executable, *flags, "-c", code]
    return subprocess.run(command, cwd=cwd, stdout=subprocess.PIPE, text=True, check=True).stdout


def test_the_example_in_the_help_takes_a_reading(capsys):
    example = textwrap.dedent(packhal.__doc__.split("\n\n")[2])
    assert len(example.splitlines()) == 3
    exec(example, {})
    assert float(capsys.readouterr().out) == pytest.approx(400, rel=0.03)


def test_the_top_level_names():
    assert packhal.open_rig is packhal.tools.rig.open_rig
    assert packhal.__version__ == version("packhal")
    assert "open_rig(rig:" in pydoc.plain(pydoc.render_doc(packhal))
    assert not hasattr(packhal, "open_rigs")


@pytest.mark.slow
def test_a_layer_is_imported_without_the_tools():
    loaded = python("import sys, packhal.hal; print(*sys.modules)").split()
    assert [name for name in loaded if name.startswith(("packhal.tools", "pydantic"))] == []


@pytest.fixture
def checkout(tmp_path):
    for package in ("src/packhal", "hal"):
        (tmp_path / package).mkdir(parents=True)
        (tmp_path / package / "__init__.py").touch()
    return tmp_path


def imports_a_new_file(checkout):
    (checkout / "hal" / "new.py").write_text("X = 7", encoding="utf-8")
    return python("from packhal.hal.new import X; print(X)", "-S", cwd=checkout / "src") == "7\n"


@pytest.mark.slow
@pytest.mark.parametrize("before", ["nothing", "the link", "a copy"])
def test_a_file_added_after_the_install_is_found(checkout, before):
    if before == "the link":
        link_layer(checkout, "hal")
    elif before == "a copy":
        shutil.copytree(checkout / "hal", checkout / "src/packhal/hal")
    assert link_layer(checkout, "hal")
    assert imports_a_new_file(checkout)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows gets junctions")
def test_a_disk_without_links_still_imports(checkout, mocker):
    mocker.patch.object(Path, "symlink_to", side_effect=PermissionError)
    assert not link_layer(checkout, "hal")
    assert imports_a_new_file(checkout)
