"""A map's corrections become labelled tiles to train on."""

from collections.abc import Iterator

import pandas as pd
import shapely

from pscnn_ray.errors import InputError
from pscnn_ray.imagery.boundary import box_of
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.log import DELETED, DRAWN, MISSED, NO, UNSURE, YES
from pscnn_ray.labels.cutting import Marked, tile_around


def tiles_of_corrections(inventory: Inventory, side_m: float) -> Iterator[Marked]:
    """Yield a tile of `side_m` metres around each correction.

    A "no" makes a tile without panels only if nothing else in it is, or may be, an array. A tile gets an
    outline too, if all of its arrays were drawn or confirmed and one was drawn.
    """
    about, corrections = inventory.about, inventory.corrections
    if corrections.empty:
        raise InputError(f"{inventory.stored.out}: has no answers yet (give some with `pscnn review`)")
    answers = corrections["answer"]
    said = pd.concat([inventory.corrected.arrays, corrections[answers.isin([NO, DELETED, MISSED])]])
    maybe_arrays = pd.concat(
        [
            inventory.installations.rename(columns={"verdict": "answer"}),
            corrections[answers.isin([UNSURE, MISSED])],
        ]
    )
    for row in said.sort_index().itertuples():
        source = about.by_path[row.source].source
        middle = source.grid.in_pixels(row.geometry.point_on_surface(), about.crs)
        tile = tile_around(source, shapely.get_coordinates(middle)[0], side_m)
        if tile is None:
            continue
        ground = source.grid.footprint(tile.window, about.crs)
        near = maybe_arrays.iloc[maybe_arrays.sindex.query(ground, predicate="intersects")]
        near = near[near["world"] == row.world]
        has_panels, outline = row.answer not in (NO, DELETED), None
        if near["answer"].isin([YES, DRAWN]).all() and (near["answer"] == DRAWN).any():
            outline = (
                source.grid.in_pixels(near.union_all(), about.crs).intersection(box_of(tile.window)).wkb
            )
        if has_panels or near.empty:
            yield Marked(tile, has_panels, f"{inventory.stored.out}, {row.id}", outline)
