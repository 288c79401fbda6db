"""A sheet of A4 to write on, in millimetres from its top left corner."""

import io
import logging
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.patches import Rectangle

WIDTH, HEIGHT = 210, 297
MM_A_POINT = 25.4 / 72
INK, SOFT, RULE = "#1c2530", "#4a5665", "#c9d1d9"
# It comes with Matplotlib, and has Latin, Greek, Cyrillic, Arabic and Hebrew letters.
FONT = "DejaVu Sans"
_MEASURING_DPI = 720

# A system's font may have no bold form, which is no cause for a warning.
logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)


class Paper:
    """One A4 page to draw on."""

    def __init__(self, all_text: str) -> None:
        """Start a page, with fonts for every letter of `all_text`."""
        self.figure = Figure((WIDTH / 25.4, HEIGHT / 25.4))
        self.page = self.figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(HEIGHT, 0), zorder=1)
        self.page.set_axis_off()
        self.families, self.missing_letters = _fonts_for(frozenset(all_text))
        self._ruler = RendererAgg(1, 1, _MEASURING_DPI)

    def _font(self, size: float, bold: bool) -> font_manager.FontProperties:
        weight = "bold" if bold else "normal"
        return font_manager.FontProperties(family=self.families, size=size, weight=weight)

    def width_of(self, text: str, size: float, bold: bool = False) -> float:
        with warnings.catch_warnings(action="ignore"):  # The caller reports missing letters, once.
            pixels = self._ruler.get_text_width_height_descent(text, self._font(size, bold), False)[0]
        return float(pixels * 25.4 / _MEASURING_DPI)

    def write(
        self, x: float, baseline: float, text: str, size: float, bold: bool = False, **style: Any
    ) -> None:
        """Write one line. Dollar signs stay as they are, where Matplotlib would start a formula."""
        style = {"color": INK} | style
        self.page.text(
            x, baseline, text, fontproperties=self._font(size, bold), parse_math=False, **style
        )

    def _fitting(self, text: str, width: float, size: float, bold: bool) -> int:
        """Return how many of a text's first letters fit into a width, which is at least one."""
        low, high = 1, min(len(text), 400)
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (
                (middle, high)
                if self.width_of(text[:middle], size, bold) <= width
                else (low, middle - 1)
            )
        return low

    def lines_of(
        self, text: str, width: float, size: float, bold: bool = False, most: int = 99
    ) -> list[str]:
        """Break a text into lines, at spaces where it has any. Past the `most` lines it ends in dots."""
        lines: list[str] = []
        text = " ".join(text.split())
        while text:
            end = self._fitting(text, width, size, bold)
            if end < len(text) and len(lines) + 1 == most:
                return [*lines, text[: max(1, end - 2)].rstrip() + "…"]
            if end < len(text) and " " in text[: end + 1]:
                end = text.rindex(" ", 0, end + 1)
            lines.append(text[:end])
            text = text[end:].lstrip()
        return lines

    def fill(self, left: float, top: float, width: float, height: float, colour: str) -> None:
        self.page.add_patch(Rectangle((left, top), width, height, facecolor=colour, edgecolor="none"))

    def rule(self, left: float, right: float, y: float, colour: str = RULE) -> None:
        self.page.plot([left, right], [y, y], color=colour, linewidth=0.5)

    def as_pdf(self, title: str) -> bytes:
        """Return the PDF. The same page gives the same bytes."""
        # Matplotlib embeds only TrueType fonts whole, and a system's font may be of another kind.
        pdf, font_type = io.BytesIO(), 42 if self.families == [FONT] else 3
        with (
            matplotlib.rc_context({"pdf.fonttype": font_type}),
            warnings.catch_warnings(action="ignore"),
        ):
            self.figure.savefig(
                pdf, format="pdf", dpi=200, metadata={"Title": title, "CreationDate": None}
            )
        return pdf.getvalue()


@cache
def _fonts_for(letters: frozenset[str]) -> tuple[list[str], str]:
    """Return installed fonts that together have these letters, and the letters that none has."""
    own = FT2Font(font_manager.findfont(FONT))
    missing = {
        letter for letter in letters if letter.isprintable() and not own.get_char_index(ord(letter))
    }
    families = [FONT]
    installed = font_manager.findSystemFonts() if missing else []
    for path in sorted(
        installed, key=lambda path: ("bold" in path.lower(), "serif" in path.lower(), path)
    ):
        with suppress(
            RuntimeError, OSError
        ):  # Some of a system's fonts are in forms that can't be embedded.
            font = FT2Font(path)
            found = {letter for letter in missing if font.get_char_index(ord(letter))}
            if found and font.scalable and font.get_sfnt_table("maxp"):
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                missing -= found
    return families, "".join(sorted(missing))
