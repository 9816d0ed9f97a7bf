"""Plug-ins as pip leaves them: a module and a dist-info folder on Python's path."""

import sys
import tomllib
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "plugin"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """`install(package, {board: "module:Class"}, source)`; the module is named as the package."""
    site, modules = tmp_path / "site", []
    site.mkdir()

    def put(package, points, source=None):
        info = site / f"{package}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        lines = [f"{name} = {target}" for name, target in points.items()]
        (info / "entry_points.txt").write_text("\n".join(["[packhal.boards]", *lines]))
        if source is not None:
            (site / f"{package}.py").write_text(source, encoding="utf-8")
            modules.append(package)
        monkeypatch.syspath_prepend(site)

    yield put
    for module in modules:
        sys.modules.pop(module, None)


@pytest.fixture
def example(install, monkeypatch):
    """Installs examples/plugin, and gives the text of its rig file."""
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    monkeypatch.syspath_prepend(EXAMPLE)
    install("packhal_tmp117", project["entry-points"]["packhal.boards"])
    return (EXAMPLE / "rig.toml").read_text(encoding="utf-8")
