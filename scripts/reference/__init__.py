"""Writes the manual's reference pages from the source: `python -m scripts.reference`."""

from scripts.reference import api, commands, faults, rig_keys

PAGES = {
    "api.md": api.page,
    "commands.md": commands.page,
    "rig-keys.md": rig_keys.page,
    "faults.md": faults.page,
}
