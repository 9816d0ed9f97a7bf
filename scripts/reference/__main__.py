from scripts.reference import PAGES
from scripts.reference.api import ROOT

for name, page in PAGES.items():
    (ROOT / "docs" / name).write_text(page(), encoding="utf-8", newline="\n")
