"""This file fills templates, and turns pictures into text that a page can hold."""

import base64
import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cv2
import jinja2
import numpy as np
from markupsafe import Markup
from xstatic.pkg import leaflet

from pscnn_ray import __version__, files
from pscnn_ray.arrays import Array

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000", "#999999")
OUTLINE = (255, 230, 0)

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("pscnn_ray.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["as"] = lambda value, spec: "–" if value is None else format(value, spec)
# The review's map library, set into the page so that the file stands alone.
_TEMPLATES.globals["library"] = lambda name: Markup(Path(leaflet.BASE_DIR, name).read_text("utf-8"))


def rendered(template: str, **content: Any) -> str:
    """Fill a template. All text in it is escaped."""
    return _TEMPLATES.get_template(template).render(version=__version__, **content)


def write_page(path: str, template: str, **content: Any) -> None:
    """Fill a template, and write it as a file."""
    files.write(path, rendered(template, **content).encode(errors="replace"))


def data_uri(kind: str, data: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def encoded(pixels: Array, kind: str = "jpeg") -> bytes:
    """Encode pixels shaped (H, W, 3) as "jpeg" or "png"."""
    quality = [cv2.IMWRITE_JPEG_QUALITY, 82] if kind == "jpeg" else []
    return cv2.imencode(f".{kind}", cv2.cvtColor(pixels, cv2.COLOR_RGB2BGR), quality)[1].tobytes()


def picture(pixels: Array, lossless: bool = False) -> str:
    """Return uint8 pixels shaped (H, W, 3) as a `data:` address."""
    kind = "png" if lossless else "jpeg"
    return data_uri(kind, encoded(pixels, kind))


def outlined(pixels: Array, rings: Iterable[Array], side: int = 192) -> str:
    """Return a picture with rings of (x, y) on it, enlarged first so that the lines stay thin."""
    scale = side / max(pixels.shape[:2])
    shown = cv2.resize(pixels, None, fx=scale, fy=scale, interpolation=cv2.INTER_CUBIC)
    lines = [np.round(ring * scale).astype(np.int32) for ring in rings]
    return picture(cv2.polylines(shown, lines, True, OUTLINE, 1, cv2.LINE_AA))


class Chart:
    """A figure's axes, and then its picture."""

    axes: Any
    uri: str


@contextmanager
def chart(x_label: str, y_label: str) -> Iterator[Chart]:
    """Draw on `.axes`; `.uri` holds the picture afterwards."""
    from matplotlib.figure import Figure  # A second to import, which workers never need.

    figure, drawn = Figure((4.8, 3.1), layout="constrained"), Chart()
    drawn.axes = figure.subplots()
    drawn.axes.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    drawn.axes.set_prop_cycle(color=COLOURS)
    drawn.axes.spines[["top", "right"]].set_visible(False)
    drawn.axes.grid(color="#e8e8e8")
    yield drawn
    if drawn.axes.get_legend_handles_labels()[0]:
        drawn.axes.legend(fontsize="small", framealpha=0.8, edgecolor="none")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    drawn.uri = data_uri("png", image.getvalue())
