"""A review's answers, as labelled tiles to train on."""

import numpy as np
import shapely

from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import LON_LAT
from pscnn_ray.labels.cutting import Marked, tile_around
from pscnn_ray.review.results import FinishedMap
from pscnn_ray.review.state import Basis, State


def tiles_of_answers(finished: FinishedMap, side_m: float) -> list[Marked]:
    """A "no" makes a tile without panels only if nothing else in it is, or may be, an array."""
    state = State(Basis(finished.stored, finished.about), finished.options)
    candidates, own = state.candidates, [*state.answers.missed.values(), *state.answers.unfound.values()]
    answers = [
        (state.given[n], candidates.place(n), candidates.sources[n], candidates.ids[n])
        for n in np.flatnonzero(state.given != "").tolist()
    ]
    answers += [(verdict.answer, verdict.place, source, verdict.id) for verdict, source in own]
    if not answers:
        raise InputError(f"{finished.stored.out}: has no answers yet (give some with `pscnn review`)")
    doubtful = state.kept | (state.given == "unsure")
    rows = []
    for answer, place, source, name in answers:
        centre = source.grid.to_pixels(
            shapely.get_coordinates(shapely.point_on_surface(place)), LON_LAT
        )[0]
        if answer == "unsure" or (tile := tile_around(source, centre, side_m)) is None:
            continue
        ground, unplaced = source.grid.footprint(tile.window), None if source.grid.crs else source
        arrays = [candidates.place(n) for n in candidates.near(ground, unplaced) if doubtful[n]]
        arrays += [v.place for v, its in own if v.answer != "no" and (its is source or not unplaced)]
        if answer != "no" or not shapely.intersects(ground, arrays).any():
            rows.append(Marked(tile, answer != "no", f"{finished.stored.out}, {name}"))
    return rows
