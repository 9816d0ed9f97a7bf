"""Where a rig's store is by default, and which store a command means."""

import filecmp
import os
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from packhal.hal import ConfigError
from packhal.tools.rig.loading import BUILT_IN, LoadedRig, load_rig
from packhal.tools.store.live import Live, running_services
from packhal.tools.store.reader import StoreReader
from packhal.tools.store.rig_info import RigInfo

# The StateDirectory of the systemd unit.
SERVICE_FOLDER = Path("/var/lib/packhal")
_LONGEST_NAME = 200


def state_folder() -> Path:
    if given := os.environ.get("STATE_DIRECTORY"):
        return Path(given.split(os.pathsep)[0])
    variable, usual = "XDG_STATE_HOME", "~/.local/state"
    if sys.platform == "win32":
        variable, usual = "LOCALAPPDATA", "~/AppData/Local"
    elif sys.platform == "darwin":
        usual = "~/Library/Application Support"
    # Path's own raises for a user without a home.
    return Path(os.environ.get(variable) or os.path.expanduser(usual), "packhal")  # noqa: PTH111


def default_store(rig_name: str) -> Path:
    return state_folder() / f"{quote(os.fsencode(rig_name), safe='')[:_LONGEST_NAME]}.db"


def is_rig(word: str) -> bool:
    """Whether someone who typed it meant a rig or its store, and not a fault."""
    return (
        word in BUILT_IN or word.lower().endswith((".toml", ".toml.txt", ".db")) or os.sep in word
    )


def split_rig(words: Sequence[str]) -> tuple[str | None, str | None]:
    """The rig among a command's words, and the rest as one name, such as `short_circuit`."""
    rig = next((word for word in words if is_rig(word)), None)
    rest = [word for word in words if word is not rig]
    return rig, re.sub(r"[\s-]+", "_", " ".join(rest).strip().lower()) if rest else None


def running_store(loaded: LoadedRig) -> Path | None:
    """That of the service which runs this rig."""
    wanted = _identity(loaded)
    ours = (live for live in running_services() if _other_rig(wanted, live.info) is None)
    return next((Path(live.store) for live in ours if not _is_private_demo(live)), None)


def find_store(given: Path | None, rig: str | None = None) -> Path:
    """`given`; else that of the one running service; else the one in the state folders. With a
    `rig`, only its own count. A rig file may stand in place of a store, and a store for a rig."""
    if given is None and rig is not None and rig.lower().endswith(".db"):
        given, rig = Path(rig), None
    elif given is not None and rig is None and given.suffix.lower() == ".toml":
        given, rig = None, str(given)
    wanted = None if rig is None else _identity(load_rig(rig, despite_plugins=True))
    if given is not None:
        path = Path(os.path.realpath(given))
        if not running_services(path):
            _check_is_file(given)
        return _confirmed(path, wanted)
    folders = list(dict.fromkeys((state_folder(), SERVICE_FOLDER)))
    running = [live for live in running_services() if not _is_private_demo(live)]
    stored = {path for folder in folders for path in _stores_in(folder)}
    if wanted is not None:
        running = [live for live in running if _other_rig(wanted, live.info) is None]
        stored = {path for path in stored if path.name == default_store(wanted.name).name}
    found = {Path(live.store) for live in running} or stored
    if not found:
        searched, whose = " or ".join(map(str, folders)), f" for {rig}" if rig else ""
        raise ConfigError(
            f"no service is running{whose}, and this user sees no store{whose} in {searched}: "
            "name one with --store. A simulation keeps one only if it is run with --store"
        )
    if len(found) > 1:
        choices = "".join(f"\n  --store {path}" for path in sorted(found))
        raise ConfigError(f"there are {len(found)} stores; choose one:{choices}")
    return _confirmed(found.pop(), wanted)


def open_store(given: Path | None, rig: str | None) -> StoreReader:
    return StoreReader(find_store(given, rig))


def _identity(loaded: LoadedRig) -> RigInfo:
    return RigInfo(
        name=loaded.name,
        simulated=loaded.settings.simulated,
        rig_file=None if loaded.path is None else str(loaded.path),
        named=loaded.settings.name is not None,
    )


def _other_rig(wanted: RigInfo, found: RigInfo) -> str | None:
    """A service runs from a copy of the rig file, which is no other rig."""
    with suppress(OSError):
        if wanted.rig_file and found.rig_file and filecmp.cmp(wanted.rig_file, found.rig_file):
            found = found.model_copy(update={"rig_file": None})
    return wanted.other_rig(found)


def _confirmed(store: Path, wanted: RigInfo | None) -> Path:
    if wanted is not None:
        running = running_services(store)
        found = running[0].info if running else StoreReader(store).need_run().info
        if other := _other_rig(wanted, found):
            raise ConfigError(f"{store} belongs to {other}; name the store alone, with --store")
    return store


def _is_private_demo(live: Live) -> bool:
    """Another user's simulation. A real pack out of reach still counts, so that it is named."""
    try:
        Path(live.store).stat()
    except OSError as error:
        return live.info.simulated and isinstance(error, PermissionError)
    return False


def _check_is_file(path: Path) -> None:
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise ConfigError(f"there is no store {path}") from None
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from error
    if not path.is_file():
        raise ConfigError(f"{path} is not a file, so it is no store")


def _stores_in(folder: Path) -> list[Path]:
    with suppress(OSError):
        return [path.resolve() for path in folder.glob("*.db") if path.is_file()]
    return []
