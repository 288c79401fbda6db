"""A card on the page shows a find, an outline or a square, with its picture and what stands of it."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.imagery.grid import LON_LAT, degrees_a_metre, moved
from pscnn_ray.imagery.mosaic import Frame
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.log import CHECKED, DELETED, DRAWN, MISSED, NO, SQUARE_PREFIX, UNCLEAR, YES

# A picture has at least this many pixels on a side.
PICTURE = 384
# It shows this multiple of the outline's size (the second), plus these metres (the first).
CONTEXT_M, CONTEXT_SHARE = 12, 1.2
MARK_M = 2
_STANDING = {
    DRAWN: "Drawn by you",
    MISSED: "Marked, not counted",
    CHECKED: "Checked ground",
    UNCLEAR: "Square you couldn't tell",
}


def _frame(inventory: Inventory, outline: pd.Series, zoom: float = 1) -> tuple[Frame, float, Any]:
    """Return a frame around an outline, its side in metres, and the outline in the frame's units."""
    about = inventory.about
    source = about.by_path[outline["source"]].source
    place = moved(outline["geometry"], source.grid.crs and about.crs, LON_LAT)
    bounds = np.reshape(place.bounds, (2, 2))
    metres = 1 / degrees_a_metre(bounds[0, 1]) if source.grid.crs else np.array(source.pixel_m)
    side_m = (CONTEXT_SHARE * (np.ptp(bounds, axis=0) * metres).max() + CONTEXT_M) * zoom
    side = int(np.clip(side_m / min(source.pixel_m), PICTURE, 4 * PICTURE))
    shown = place if place.area else place.buffer(MARK_M / metres.mean())
    return Frame.around(bounds.mean(0), side_m, side, source), side_m, shown


def picture(inventory: Inventory, outline: pd.Series, zoom: float) -> Array:
    """Return a card's picture as RGBA. A `zoom` of 3 shows three times as far."""
    return inventory.about.mosaic.picture(_frame(inventory, outline, zoom)[0])


def card(inventory: Inventory, outline: pd.Series) -> dict[str, Any]:
    """Return what the page shows of an outline. Its `outline` is an SVG path."""
    frame, side_m, place = _frame(inventory, outline)
    name, answer = outline["id"], answer_on(inventory, outline["id"])
    kind = "mark" if answer in (MISSED, CHECKED) else "find"
    return {
        "id": name,
        "kind": "square" if name.startswith(SQUARE_PREFIX) else kind,
        "answer": answer,
        "standing": _STANDING.get(answer) or _standing_of_find(inventory, name, answer),
        "area_m2": float(outline["area_m2"]),
        "side_m": side_m,
        "file": inventory.about.by_path[outline["source"]].name,
        "place": files.digest(place.bounds),  # A browser keeps a picture until this changes.
        "outline": svg_path(frame.locate(place), frame.side),
    }


def svg_path(outline: shapely.Geometry, side: int) -> str:
    """Turn an outline in a picture's pixels into an SVG path in a square from -1 to 1."""
    rings = (
        2 * shapely.get_coordinates(ring) / side - 1
        for ring in shapely.get_rings(shapely.get_parts(outline))
    )
    return "".join("M" + " ".join(f"{x:.4f},{y:.4f}" for x, y in ring) + "Z" for ring in rings)


def answer_on(inventory: Inventory, name: str) -> str:
    """Return the user's own word that stands under an id, or ""."""
    answer: str = inventory.latest_answers.get(name, "")
    return NO if answer == DELETED else answer


def _standing_of_find(inventory: Inventory, name: str, answer: str) -> str:
    if name not in inventory.ids:
        return "Counted" if answer == YES else "Not counted"
    position = inventory.ids.get_loc(name)
    is_kept = inventory.kept[position]
    if inventory.taught.is_moved[position] and not inventory.given[position]:
        return "Added by teaching" if is_kept else "Dropped by teaching"
    return "Counted" if is_kept else "Not counted"
