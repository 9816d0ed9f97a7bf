"""Finds and reads a rig, without opening anything."""

import os
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from packhal.hal import ConfigError
from packhal.tools.boards.registry import BrokenPlugin
from packhal.tools.rig.schema import VERSION, RigFile
from packhal.tools.toml import nearest, parse_toml, read_toml

BUILT_IN = ("demo", "demo-hv")


@dataclass(frozen=True, slots=True)
class LoadedRig:
    settings: RigFile

    path: Path | None
    """None for a built-in rig."""

    name: str

    def resolve(self, file: str) -> Path:
        """A file that the rig names, which is relative to the rig file."""
        folder = Path() if self.path is None else self.path.parent
        return folder / os.path.expanduser(file)  # noqa: PTH111 - Path's raises on an unknown user


def load_rig(rig: str | os.PathLike[str], *, despite_plugins: bool = False) -> LoadedRig:
    """`despite_plugins` lets a plug-in board that cannot be loaded fail only when it is used."""
    if isinstance(rig, str) and rig in BUILT_IN:
        text = resources.files(__package__).joinpath(f"{rig}.toml").read_text(encoding="utf-8")
        return LoadedRig(parse_toml(text, rig, RigFile, VERSION), None, rig)
    path = Path(rig)
    if _is_missing(path):
        raise ConfigError(_not_found(path))
    settings = read_toml(path, RigFile, VERSION)
    for board in settings.board_types.values():
        if issubclass(board, BrokenPlugin) and not despite_plugins:
            raise ConfigError(f"{path}: {board.problem}")
    return LoadedRig(settings, path, settings.name or path.stem)


def _is_missing(path: Path) -> bool:
    """Not so for one in a folder that this user may not enter: reading it names that cause."""
    try:
        path.lstat()
    except (OSError, ValueError) as error:
        return not isinstance(error, PermissionError)
    return False


def _not_found(path: Path) -> str:
    try:
        # Notepad adds .txt unasked.
        beside = [str(file) for file in path.parent.iterdir() if ".toml" in file.suffixes]
    except (OSError, ValueError):
        beside = []
    rigs = sorted(name for name in beside if not name.endswith(".calibration.toml"))
    advice = nearest(str(path), [*BUILT_IN, *rigs[:20]])
    return f"there is no rig file {path}: {advice} (`packhal init` writes one)"
