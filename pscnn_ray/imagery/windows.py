"""Cutting a raster into windows."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple, Self


class Window(NamedTuple):
    column: int
    row: int
    width: int
    height: int

    @property
    def area(self) -> int:
        return self.width * self.height

    def grown(self, margin: int, width: int, height: int) -> Self:
        """With a margin on each side, as far as a raster of that size allows."""
        left, top = max(0, self.column - margin), max(0, self.row - margin)
        right = min(width, self.column + self.width + margin)
        bottom = min(height, self.row + self.height + margin)
        return type(self)(left, top, right - left, bottom - top)

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """Where this window lies in an array that holds `outer`."""
        top, left = self.row - outer.row, self.column - outer.column
        return slice(top, top + self.height), slice(left, left + self.width)


def partition(width: int, height: int, across: int, down: int) -> Iterator[Window]:
    """Windows that hold every pixel exactly once. Those at the far edges are smaller."""
    for row, column in product(range(0, height, down), range(0, width, across)):
        yield Window(column, row, min(across, width - column), min(down, height - row))


def filled(window: Window, across: int, down: int) -> Window:
    """A window at a far edge, extended backwards to the full size if the raster has room."""
    right, bottom = window.column + window.width, window.row + window.height
    column, row = max(0, right - across), max(0, bottom - down)
    return Window(column, row, right - column, bottom - row)


def centred(width: int, height: int, across: int, down: int) -> Iterator[Window]:
    """As many whole windows as fit, with what is left over shared between opposite edges."""
    across, down = min(across, width), min(down, height)
    rows = range(height % down // 2, height - down + 1, down)
    for row, column in product(rows, range(width % across // 2, width - across + 1, across)):
        yield Window(column, row, across, down)
