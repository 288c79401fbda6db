"""Pieces that touch, across windows and files, become one candidate with a score.

An installation belongs to the first part that holds a piece of it. That part reads its neighbours'
pieces as far as the array reaches, so no process sees them all. It then tells those parts the outcome.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import compress
from typing import NamedTuple, cast

import numpy as np
import shapely
from more_itertools import flatten, map_reduce

from pscnn_ray.arrays import Array
from pscnn_ray.imagery.boundary import Boundary
from pscnn_ray.imagery.grid import LON_LAT, moved
from pscnn_ray.imagery.source import Source
from pscnn_ray.mapping.model import Model, scores_of
from pscnn_ray.mapping.pieces import reach_of, touching, unite
from pscnn_ray.mapping.shapes import multipolygons, tidied
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.store.parts import Part, Parts
from pscnn_ray.store.rows import CandidateRow, MemberRow, Scored
from pscnn_ray.store.verifier import read_verifier


class Piece(NamedTuple):
    """An array as one block saw it, with its outline in the source's pixels."""

    # This is its part and its row. The lowest key of an installation says which part reports it.
    key: tuple[int, int]
    source: Source
    outline: shapely.Geometry
    confidence: float
    features: Array


class Link(NamedTuple):
    """A piece whose installation belongs to another part."""

    part: int
    row: int
    # These are the installation's id, confidence and score.
    candidate: Scored


# These are a part's pieces by world, each with its place in that world.
Placed = dict[str, list[tuple[Piece, shapely.Geometry]]]
# This many parts' pieces stay in memory, as parts in a row have most of their neighbours in common.
REMEMBERED_PARTS = 32


def _world(source: Source) -> str:
    """Name a source's world. Georeferenced ones share the Earth, and each other one is its own."""
    return "" if source.grid.crs else source.path


class Neighbours:
    """An index of the parts by where their windows lie."""

    def __init__(self, parts: Sequence[Part]) -> None:
        found: dict[str, list[tuple[shapely.Geometry, int]]] = defaultdict(list)
        for number, blocks in parts:
            for source, window in blocks:
                left, top, width, height = window.flatten()
                if source.grid.crs or (width, height) != (source.grid.width, source.grid.height):
                    box = shapely.box(left - 2, top - 2, left + width + 2, top + height + 2)
                    found[_world(source)].append((source.grid.place(box), number))
        self.trees = {
            world: shapely.STRtree([box for box, _ in pairs]) for world, pairs in found.items()
        }
        self.numbers = {world: np.array([n for _, n in pairs]) for world, pairs in found.items()}

    def near(self, world: str, outlines: Sequence[shapely.Geometry]) -> set[int]:
        """Return the numbers of the parts that have a window near any of these outlines."""
        if world not in self.trees or not outlines:
            return set()
        return set(self.numbers[world][self.trees[world].query(outlines)[1]].tolist())


class Joiner:
    """What a task needs in order to turn pieces into candidates."""

    def __init__(
        self,
        stored: Parts,
        sources: Sequence[Source],
        parts: Sequence[Part],
        model: Model,
        crs: str | None,
        boundary: Boundary | None,
    ) -> None:
        """Pieces of other files are left out, as are arrays whose middle is outside the boundary."""
        self.stored, self.card, self.crs = stored, model.card, crs
        self.boundary = boundary
        self.verifier = read_verifier(model.verifier) if model.verifier else None
        self.sources = {source.path: source for source in sources}
        self.neighbours = Neighbours(parts)

    def _pieces(self, part: int) -> Placed:
        by_source = defaultdict(list)
        rows = list(self.stored.read("pieces", part))
        outlines = shapely.from_wkb([row["outline"] for row in rows])
        for n, (row, outline) in enumerate(zip(rows, outlines, strict=True)):
            if source := self.sources.get(row["source"]):
                by_source[source.path].append(
                    Piece(
                        (part, n),
                        source,
                        outline,
                        row["confidence"],
                        np.frombuffer(row["features"], np.float16),
                    )
                )
        pieces: Placed = defaultdict(list)
        for path, own in by_source.items():
            source = self.sources[path]
            places = source.grid.place(np.array([piece.outline for piece in own]))
            pieces[_world(source)] += zip(own, places, strict=True)
        return pieces

    def _groups(self, part: int, world: str, pieces_of: Callable[[int], Placed]) -> list[list[Piece]]:
        """Return the pieces of each installation that belongs to this part."""
        placed, loaded = pieces_of(part)[world], {part}
        while True:
            reaches = [reach_of(piece.source.grid, max(piece.source.pixel_m)) for piece, _ in placed]
            groups = [
                [placed[n] for n in group]
                for group in touching([outline for _, outline in placed], reaches)
                if min(placed[n][0].key[0] for n in group) == part
            ]
            outlines = [outline for group in groups for _, outline in group]
            wanted = self.neighbours.near(world, outlines) - loaded
            if not wanted:
                return [sorted((piece for piece, _ in group), key=lambda p: p.key) for group in groups]
            for other in wanted:
                placed = placed + pieces_of(other).get(world, [])
            loaded |= wanted

    def settle(self, parts: Sequence[int]) -> list[Link]:
        """Write these parts' candidates and their own members, and return the members elsewhere."""
        pieces_of = lru_cache(REMEMBERED_PARTS)(self._pieces)
        return [link for part in parts for link in self._settle(part, pieces_of)]

    def _settle(self, part: int, pieces_of: Callable[[int], Placed]) -> list[Link]:
        by_source = defaultdict(list)
        for world in pieces_of(part):
            for group in self._groups(part, world, pieces_of):
                whole = _joined(group)
                by_source[whole.source].append((whole, group))
        members, candidates, links = [], [], []
        for source, joined in by_source.items():
            rows = self._candidates(source, [whole for whole, _ in joined])
            for row, (_, group) in compress(zip(rows, joined, strict=True), self._are_candidates(rows)):
                candidates.append(row)
                verdict = Scored(id=row["id"], confidence=row["confidence"], score=row["score"])
                for piece in group:
                    if piece.key[0] == part:
                        members.append(
                            MemberRow(**verdict, source=piece.source.path, outline=piece.outline.wkb)
                        )
                    else:
                        links.append(Link(*piece.key, verdict))
        self.stored.write("members", part, members)
        self.stored.write("candidates", part, candidates)
        return links

    def _are_candidates(self, rows: Sequence[CandidateRow]) -> Array:
        """Say which arrays are large enough, clear enough, and inside the boundary."""
        passed = np.array([row["area_m2"] for row in rows]) >= self.card.min_area_m2
        passed &= np.array([row["confidence"] for row in rows]) >= self.card.faintest
        if self.boundary:
            middles = shapely.point_on_surface(shapely.from_wkb([row["geometry"] for row in rows]))
            passed &= self.boundary.holds(moved(middles, self.crs, LON_LAT))
        return passed

    def _candidates(self, source: Source, wholes: Sequence[Piece]) -> list[CandidateRow]:
        """Make the rows of whole arrays all at once, as each call to Shapely has a high cost."""
        grid, outlines = source.grid, np.array([whole.outline for whole in wholes])
        centres = shapely.get_coordinates(shapely.centroid(outlines))
        # From the place, not from a count, so that adding files to a map renames nothing.
        envelopes = shapely.to_wkb(shapely.normalize(grid.place(shapely.envelope(outlines))))
        places = envelopes + shapely.to_wkb(shapely.normalize(outlines))
        world, smooth = _world(source).encode(), tidied(outlines, source.pixel_m)
        confidence = [whole.confidence for whole in wholes]
        columns = {
            "id": ["pv-" + hashlib.blake2b(world + p, digest_size=8).hexdigest() for p in places],
            "source": [source.path] * len(wholes),
            "geometry": shapely.to_wkb(multipolygons(smooth, grid, self.crs)),
            "outline": shapely.to_wkb(smooth),
            "area_m2": (shapely.area(outlines) * grid.pixel_areas_m2(centres)).tolist(),
            "confidence": confidence,
            "score": scores_of(self.verifier, [whole.features for whole in wholes], confidence),
            "features": [whole.features.tobytes() for whole in wholes],
        }
        cells = zip(*columns.values(), strict=True)
        return [cast(CandidateRow, dict(zip(columns, row, strict=True))) for row in cells]


def _joined(group: Sequence[Piece]) -> Piece:
    """Return one piece for all, in the source that holds most of it."""
    if len(group) == 1:
        return group[0]
    areas = [piece.outline.area * piece.source.pixel_m[0] * piece.source.pixel_m[1] for piece in group]
    confidence = float(np.average([piece.confidence for piece in group], weights=areas))
    shares: Counter[Source] = Counter()
    for piece, area in zip(group, areas, strict=True):
        shares[piece.source] += round(area * 1e4)
    source = shares.most_common(1)[0][0]
    ordered = sorted(group, key=lambda piece: piece.source != source)
    outline = unite([(piece.source.grid, piece.outline) for piece in ordered])
    features = np.average([piece.features for piece in group], 0, areas).astype(np.float16)
    return Piece(group[0].key, source, outline, confidence, features)


def _settle_all(parts: Sequence[int], joiner: Joiner) -> list[Link]:
    return joiner.settle(parts)


def _add_members(by_part: Sequence[tuple[int, list[Link]]], stored: Parts) -> None:
    for part, links in by_part:
        pieces = list(stored.read("pieces", part, "source", "outline"))
        # A task that is tried again finds its own rows there already.
        linked = {link.candidate["id"] for link in links}
        own = [row for row in stored.read("members", part) if row["id"] not in linked]
        stored.write("members", part, own + [pieces[link.row] | link.candidate for link in links])


def join_pieces(cluster: Cluster, joiner: Joiner, parts: Sequence[Part]) -> None:
    """Write every part's candidates, and tell each part which candidate its pieces belong to."""
    links = cluster.each("Joining arrays", _settle_all, [part.number for part in parts], joiner)
    if by_part := map_reduce(flatten(links), lambda link: link.part):
        cluster.each("Joining arrays across parts", _add_members, list(by_part.items()), joiner.stored)
