"""A schemdraw drawing in the manual's style. Positions are in half inches, with y downward."""

from itertools import pairwise
from typing import Literal

import schemdraw
from schemdraw import elements
from schemdraw.segments import SegmentText

Point = tuple[float, float]

INK, RED, GREY = "#1f2328", "#b3261e", "#59636e"
BLUE_FILL, GREEN_FILL, AMBER_FILL = "#e3eefb", "#e4f4e4", "#fff3d1"
RED_FILL, GREY_FILL = "#fde4e1", "#f0f1f3"
LINE_HEIGHT = 0.48
_FONTS = "Arial, DejaVu Sans, sans-serif"

schemdraw.svgconfig.text = "text"  # Not outlines, so that it can be searched and tested.


class Sheet:
    """It has a white ground of its own, so that it reads the same on a dark page."""

    def __init__(self, title: str, width: float, height: float) -> None:
        self._drawing = schemdraw.Drawing(
            canvas="svg", show=False, font=_FONTS, color=INK, lw=1.5, margin=0
        )
        self.box((0, 0), (width, height), fill="white", color="white")
        self.text((0.5, 0.7), title, size=16)

    def text(
        self,
        at: Point,
        text: str,
        align: Literal["left", "center", "right"] = "left",
        *,
        color: str = INK,
        size: float = 12,
    ) -> None:
        """`at` is halfway up the first line."""
        label = elements.Element().at((0, 0)).theta(0)
        for number, line in enumerate(text.splitlines()):
            place = _up((at[0], at[1] + number * LINE_HEIGHT))
            label.segments.append(
                SegmentText(place, line, align=(align, "center"), color=color, fontsize=size)
            )
        if text:
            self._drawing.add(label)

    def box(
        self,
        corner: Point,
        opposite: Point,
        text: str = "",
        *,
        fill: str,
        color: str = INK,
    ) -> None:
        shape = elements.Rect(_up(corner), _up(opposite), fill=fill, lw=1)
        self._drawing.add(shape.at((0, 0)).theta(0).color(color).zorder(0))
        top = (corner[1] + opposite[1] - text.count("\n") * LINE_HEIGHT) / 2
        self.text(((corner[0] + opposite[0]) / 2, top), text, "center")

    def wire(self, *points: Point, color: str = INK, width: float = 1.5) -> None:
        for start, end in pairwise(points):
            self.part(elements.Line(lw=width), start, end, color)

    def arrow(self, *points: Point) -> None:
        self.wire(*points[:-1])
        self.part(elements.Arrow(), points[-2], points[-1])

    def part(
        self, element: elements.Element2Term, start: Point, end: Point, color: str = INK
    ) -> None:
        self._drawing.add(element.endpoints(_up(start), _up(end)).color(color))

    def dot(self, *points: Point) -> None:
        for point in points:
            self._drawing.add(elements.Dot(radius=0.08).at(_up(point)))

    def svg(self) -> bytes:
        return bytes(self._drawing.get_imagedata("svg")) + b"\n"


def _up(point: Point) -> Point:
    return point[0], -point[1]
