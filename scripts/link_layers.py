"""The build hook of an editable install: it links the five top-level folders into src/packhal.

Type checkers and editors follow links on the search path, but not the import hook that would
otherwise map the folders. Whole folders are linked, so a new file needs no new install.
"""

import os
import shutil
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_FORWARDER = '''\
"""Written by the install in place of a link, which this disk cannot hold."""
import importlib.util, pathlib, sys

real = pathlib.Path(__file__).parents[2] / __name__.rpartition(".")[2] / "__init__.py"
spec = importlib.util.spec_from_file_location(__name__, real)
sys.modules[__name__] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[__name__])
'''


def _remove(link: Path) -> None:
    try:
        # This takes a Windows junction too, and never what it points to.
        link.unlink(missing_ok=True)
    except OSError:
        # Copying a checkout can turn its links into folders.
        shutil.rmtree(link)


def link_layer(root: Path, layer: str) -> bool:
    """False if the disk has no links. The layer can then be imported, but not type-checked."""
    link = root / "src" / "packhal" / layer
    forwarder = link.with_suffix(".py")
    forwarder.unlink(missing_ok=True)
    if link.resolve() == (root / layer).resolve():
        return True
    _remove(link)
    try:
        if sys.platform == "win32":
            import _winapi

            # Unlike a symbolic link, a junction needs no privilege.
            _winapi.CreateJunction(os.fspath(root / layer), os.fspath(link))
        else:
            link.symlink_to(Path("..", "..", layer))
        (link / "__init__.py").stat()
    except OSError:
        forwarder.write_text(_FORWARDER, encoding="utf-8")
        return False
    return True


class LinkLayers(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version != "editable":
            return
        for layer in self.config["layers"]:
            if not link_layer(Path(self.root), layer):
                self.app.display_warning(f"cannot link {layer}: type checkers will not find it")
