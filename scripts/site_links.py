"""A hook for mkdocs. The manual links to source files outside docs/, which a code host can show and
a site cannot. Each such file becomes a page of the site, and a link to a folder becomes text."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, InclusionLevel

_ROOT = Path(__file__).parents[1]
_OUTSIDE = re.compile(r"\[(?P<text>[^\]]*)\]\(\.\./(?P<path>[^)#]*)[^)]*\)")


def on_files(files: Any, config: Any) -> None:
    pages = "\n".join(page.content_string for page in files.documentation_pages())
    for name in sorted({link["path"] for link in _OUTSIDE.finditer(pages)}):
        if (source := _ROOT / name).is_file():
            code = source.read_text(encoding="utf-8")
            page = f"# `{name}`\n\n````{source.suffix[1:]}\n{code}````\n"
            hidden = InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, _page_of(name), content=page, inclusion=hidden))


def on_page_markdown(markdown: str, **_: Any) -> str:
    def inside(link: re.Match[str]) -> str:
        if (_ROOT / link["path"]).is_dir():
            return link["text"]
        return f"[{link['text']}]({_page_of(link['path'])})"

    return _OUTSIDE.sub(inside, markdown)


def _page_of(name: str) -> str:
    return f"source/{name}.md"
