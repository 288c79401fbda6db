"""This file gives the page's map its outlines, and the way from one to the next."""

from typing import Any, Literal

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.log import DRAWN, MISSED, NO, UNSURE
from pscnn_ray.review.worlds import World

Filter = Literal["all", "counted", "unanswered", "uncounted", "unsure", "drawn", "checking"]
# The map shows this many outlines at once, which are the largest of those in view.
MOST_SHAPES = 1500
_COLUMNS = ["id", "world", "counted", "answer", "area_m2", "geometry"]


def _outlines(inventory: Inventory, only: Filter, near: Any = slice(None)) -> GeoDataFrame:
    """Return the candidates at the positions `near`, and all that the user drew, refused or marked."""
    left, arrays = inventory.corrected
    found = left.assign(counted=inventory.kept).iloc[near].rename(columns={"given": "answer"})
    said = inventory.corrections.drop_duplicates("id", keep="last")
    others = said[
        said["answer"].isin([MISSED, NO, UNSURE]) & ~said["id"].isin(found["id"][~found.is_empty])
    ]
    others = others[~others["whole"]].assign(counted=False)
    own = pd.concat([arrays[~arrays["whole"]].assign(counted=True), others])
    found = found[~found.is_empty & ~found["id"].isin(own["id"])]
    both = pd.concat([found[_COLUMNS], own[_COLUMNS]], ignore_index=True)
    counted, answers = both["counted"].astype(bool), both["answer"]
    wanted = {
        "all": counted | ~counted,
        "counted": counted,
        "unanswered": counted & (answers == ""),
        "uncounted": ~counted,
        "unsure": answers == UNSURE,
        "drawn": answers.isin([DRAWN, MISSED]),
        "checking": counted | (answers == NO),
    }
    return both[wanted[only]].sort_values(["counted", "area_m2", "id"], ascending=False)


def in_view(inventory: Inventory, world: World, box: shapely.Geometry, only: Filter) -> dict[str, Any]:
    """Return the outlines in a box of the page's map that pass the filter."""
    view = world.from_page(box.segmentize(max(box.length, 1e-9) / 16))
    outlines = _outlines(inventory, only, np.sort(inventory.candidates.sindex.query(view)))
    outlines = outlines[(outlines["world"] == world.name) & outlines.intersects(view)]
    shown = outlines.head(MOST_SHAPES)
    geometries = map(shapely.geometry.mapping, world.to_page(shown.geometry.to_numpy()))
    rows = shown[["id", "counted", "answer", "area_m2"]].to_dict("records")
    return {
        "shapes": [row | {"geometry": own} for row, own in zip(rows, geometries, strict=True)],
        "left_out": len(outlines) - len(shown),
    }


def neighbour(
    inventory: Inventory, worlds: dict[str, World], only: Filter, name: str, area_m2: float, step: int
) -> dict[str, Any]:
    """Return the outline after the one with this id and area, by size. A `step` of -1 goes back.

    An answer may have taken that one out of the filter. After the last comes the first again.
    """
    outlines = _outlines(inventory, only).sort_values(["area_m2", "id"], ascending=False)
    if outlines.empty:
        return {}
    areas, ids = outlines["area_m2"], outlines["id"]
    before = int(((areas > area_m2) | ((areas == area_m2) & (ids > name))).sum()) if name else 0
    position = (before + int((ids == name).any()) if step > 0 else before - 1) % len(outlines)
    row = outlines.iloc[position]
    return {
        "find": {"id": row["id"], "area_m2": row["area_m2"]},
        "words": f"Find {position + 1:,} of {len(outlines):,}, from the largest.",
        "focus": worlds[row["world"]].focus(row["geometry"]),
    }
