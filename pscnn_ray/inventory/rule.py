"""One rule decides what is on a map.

    inventory = (kept candidates, less all corrected ground) + (confirmed and drawn outlines)

Think of sheets of paper. The candidates lie at the bottom, and each correction is laid on top of all
before it. The inventory is what can still be seen of the sheets that say "array". A checked square is
the exception: it covers the candidates alone, as the user's arrays in it are what was found to be right.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from pscnn_ray.arrays import Array
from pscnn_ray.inventory.log import CHECKED, DELETED, DRAWN, NO, UNSURE, YES
from pscnn_ray.inventory.outlines import overlaps, polygons_of
from pscnn_ray.store.about import About

# Two outlines are of the same thing if they share this much of one.
SAME_SHARE = 0.25
# Two models' outlines of one array differ by a rim. Where one is cut from the other, what is left is
# no array unless it is this wide somewhere, and this large.
RIM_M, SMALLEST_M2 = 1.0, 2.0
# An outline that goes to degrees and back overlaps its neighbours by less than this share.
ROUNDING_SHARE = 1e-3


class Corrected(NamedTuple):
    """What can still be seen of the sheets."""

    # This is what corrections leave of each candidate, which may be nothing, with the answer `given` on
    # it.
    candidates: GeoDataFrame
    # This is what later corrections leave of the confirmed and the drawn outlines.
    arrays: GeoDataFrame


def apply(candidates: GeoDataFrame, corrections: GeoDataFrame, about: About) -> Corrected:
    """Lay the corrections that stand, from the oldest on, over the candidates.

    In all three tables, a row is `whole` if it is one of this map's candidates as the model outlined it.
    Those share no pixel, so none cuts another, even if their tidied edges cross.
    """
    settled = corrections[corrections["answer"].isin([YES, NO, DRAWN, DELETED])]
    arrays = settled[settled["answer"].isin([YES, DRAWN])]
    pairs = overlaps(settled, arrays)
    is_later = settled.index[pairs["one"]] > arrays.index[pairs["other"]]
    are_whole = settled["whole"].to_numpy()[pairs["one"]] & arrays["whole"].to_numpy()[pairs["other"]]
    arrays = _less(arrays, settled, pairs[is_later & ~are_whole], about)
    arrays = arrays[~arrays.is_empty]

    covers = pd.concat([settled[~settled["whole"]], corrections[corrections["answer"] == CHECKED]])
    pairs = overlaps(covers, candidates)
    has_own_answer = pairs["other"].isin(corrections["candidate"][corrections["whole"]])
    is_square = covers["answer"].to_numpy()[pairs["one"]] == CHECKED
    left = _less(candidates.assign(whole=True), covers, pairs[~(is_square & has_own_answer)], about)
    left["given"] = _answers_on(candidates, left.is_empty.to_numpy(), corrections, arrays)
    return Corrected(left, arrays)


def installations(corrected: Corrected, kept: Array, score: Array) -> GeoDataFrame:
    """Return the arrays that count, in the candidates' order.

    `kept` and `score` are the model's, with a value for each candidate.
    """
    candidates = corrected.candidates.assign(score=score, position=np.arange(len(score)))
    found = candidates[kept & candidates["given"].isin(["", UNSURE])]
    found = found.assign(verdict=found["given"].where(found["given"] != ""))
    named = candidates.iloc[np.unique(corrected.arrays["candidate"][corrected.arrays["candidate"] >= 0])]
    of_model = named.set_index("id")[["confidence", "score", "position"]]
    own = corrected.arrays.rename(columns={"answer": "verdict"}).join(of_model, on="id")
    both = pd.concat([found, own]).sort_values("position", kind="stable", ignore_index=True)
    return both[
        ["id", "source", "geometry", "area_m2", "confidence", "score", "verdict", "world", "whole"]
    ]


def _less(
    outlines: GeoDataFrame, covers: GeoDataFrame, pairs: pd.DataFrame, about: About
) -> GeoDataFrame:
    """Return the outlines without the ground of the covers that `pairs` set over them."""
    shapes, areas, whole = (
        outlines[name].to_numpy().copy() for name in ("geometry", "area_m2", "whole")
    )
    for n, over in pairs.groupby("other")["one"]:
        left = shapes[n].difference(shapely.union_all(covers.geometry.to_numpy()[over]))
        share = left.area / shapes[n].area
        if share > 1 - ROUNDING_SHARE:
            continue
        parts = shapely.get_parts(polygons_of(left))
        if 0 < share < 1 - SAME_SHARE:
            source = about.by_path[outlines["source"].iloc[n]].source
            in_metres = shapely.transform(
                source.grid.in_pixels(parts, about.crs), np.array(source.pixel_m).__mul__
            )
            is_wide = ~shapely.is_empty(shapely.buffer(in_metres, -RIM_M / 2))
            parts = parts[is_wide & (shapely.area(in_metres) >= SMALLEST_M2)]
        left = shapely.MultiPolygon(parts.tolist())
        shapes[n], areas[n], whole[n] = left, areas[n] * left.area / shapes[n].area, False
    return outlines.assign(area_m2=areas, whole=whole).set_geometry(shapes, crs=outlines.crs)


def _answers_on(
    candidates: GeoDataFrame, is_covered: Array, corrections: GeoDataFrame, arrays: GeoDataFrame
) -> pd.api.extensions.ExtensionArray:
    """Return each candidate's own answer, or that of the corrections which cover it, or ""."""

    def lying_under(outlines: GeoDataFrame) -> pd.Index:
        shared = overlaps(outlines, candidates).groupby("other")["shared"].sum()
        areas = shapely.area(candidates.geometry.array[shared.index.to_numpy()])
        return shared.index[shared >= SAME_SHARE * areas]

    # Few candidates have an answer, so those are collected by their positions. Later entries win.
    given = dict.fromkeys(lying_under(corrections[corrections["answer"] == UNSURE]), UNSURE)
    latest = corrections[corrections["candidate"] >= 0].drop_duplicates("id", keep="last")
    own = latest[latest["id"].to_numpy() == candidates["id"].iloc[latest["candidate"]].to_numpy()]
    own_answers = own["answer"].replace({DRAWN: YES, DELETED: NO}).set_axis(own["candidate"])
    given |= own_answers.to_dict()
    covered = pd.Index(np.flatnonzero(is_covered)).difference(own_answers.index[own_answers != UNSURE])
    if len(covered):
        given |= dict.fromkeys(covered, NO)
        given |= dict.fromkeys(covered.intersection(lying_under(arrays)), YES)
    words = pd.array(["", *given.values()], "str")
    choices = np.zeros(len(candidates), int)
    choices[list(given)] = np.arange(1, len(words))
    return words.take(choices)
