from pathlib import Path

from scripts.pictures import cells, contactors, software, wiring

IMAGES = Path(__file__).parents[2] / "docs" / "images"

for module in (cells, contactors, software, wiring):
    for name, sheet in module.sheets():
        (IMAGES / f"{name}.svg").write_bytes(sheet.svg())
