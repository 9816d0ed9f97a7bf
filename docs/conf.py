"""How Sphinx builds the manual. The pages stay plain Markdown, so the menu is kept here."""

import re
from pathlib import Path
from typing import Any

from pygments.lexers.special import TextLexer

from packhal import __version__

project = "packhal"
release = __version__
extensions = ["myst_parser"]
# A link to a heading is then spelt as on a code host.
myst_heading_anchors = 3
highlight_language = "text"
smartquotes = False
html_theme = "furo"
html_title = f"packhal {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = html_css_files = ["site.css"]

_MENU = {
    "Start": "start-fakes start-pi start-lab safety recipes troubleshooting upgrading",
    "Connect": "wiring cells raspberry-pi ftdi rig-file bring-up",
    "Run a pack": "protection contactors gauge insulation service dashboard mqtt inverter",
    "On the bench": "calibration bench tables waveforms",
    "Program": "testing extending tida00449 tida00449-uart tipd201 tida03050 lmt01",
    "Reference": "commands rig-keys faults api glossary",
    "Evidence": "evidence campaign",
}
_OUTSIDE_LINK = re.compile(r"\[([^\]]*)\]\((\.\./[^)#]*)[^)]*\)")


def _adapt(app: Any, page: str, source: list[str]) -> None:
    def download(link: re.Match[str]) -> str:
        """A file outside docs/ is offered as a download, which a folder cannot be."""
        return link[1] if Path(app.srcdir, link[2]).is_dir() else f"[{link[1]}](path:{link[2]})"

    source[0] = _OUTSIDE_LINK.sub(download, source[0])
    if page == "index":
        for caption, pages in _MENU.items():
            entries = pages.replace(" ", "\n")
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def setup(app: Any) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _adapt)
