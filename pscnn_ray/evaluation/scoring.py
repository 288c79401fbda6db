"""Masks are scored against the truth, a few images to a task."""

from collections.abc import Iterable, Sequence

from more_itertools import chunked
from rasterio.windows import Window

from pscnn_ray.evaluation.scored import Case, Scored
from pscnn_ray.evaluation.scores import TILE_M, Tally
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import centred
from pscnn_ray.runtime.cluster import Cluster

IMAGES_PER_TASK = 32


def score(cluster: Cluster, folder: str, cases: Sequence[Case]) -> Scored:
    """Score the masks and probabilities in a folder."""
    scored = Scored(folder)
    chunks = list(chunked(cases, IMAGES_PER_TASK))
    with cluster.console.bar("Scoring") as update:
        for done, some in enumerate(cluster.tasks(_score_all, chunks, folder), 1):
            scored.total += some.total
            scored.counts |= some.counts
            update(done / len(chunks))
    return scored


def _score_all(cases: Iterable[Case], folder: str) -> Scored:
    scored = Scored(folder)
    for name, truth in cases:
        source = truth.source
        tiles = (window.toslices() for window in paper_tiles(source))
        mask, probabilities = (scored.raster(kind, name) for kind in ("masks", "probabilities"))
        tally = Tally.of(mask, probabilities, truth.read(), source.grid.pixel_area_m2(), tiles)
        scored.total += tally
        scored.counts[name] = tally.counts
    return scored


def paper_tiles(source: Source) -> Iterable[Window]:
    """Return a centred grid of the paper's tiles. In 224 pixels of 0.3 m they start at 16, 80, 144."""
    across, down = (max(1, round(TILE_M / m)) for m in source.pixel_m)
    return centred(source.grid.width, source.grid.height, across, down)
