"""Mapping, step 2: pieces that touch, across windows and files, become one installation.

Each part reads its neighbours' pieces as far as its own arrays reach, so no process sees them all.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import shapely

from pscnn_ray.cluster import Cluster
from pscnn_ray.config import MappingSettings
from pscnn_ray.imagery.pieces import reach_of, simplified, touching, unite
from pscnn_ray.imagery.source import Source
from pscnn_ray.store.tables import Row
from pscnn_ray.store.work import Part, Piece, Work


def _world(source: Source) -> str:
    """Georeferenced sources share the Earth. Each of the others is a world of its own."""
    return "" if source.grid.crs else source.path


class Neighbours:
    """Which parts have windows near an outline."""

    def __init__(self, parts: Sequence[Part]) -> None:
        found: dict[str, list[tuple[shapely.Geometry, int]]] = defaultdict(list)
        for number, blocks in parts:
            for source, (left, top, width, height) in blocks:
                if source.grid.crs or (width, height) != (source.grid.width, source.grid.height):
                    box = shapely.box(left - 2, top - 2, left + width + 2, top + height + 2)
                    found[_world(source)].append((source.grid.place(box), number))
        self.trees = {
            world: shapely.STRtree([box for box, _ in pairs]) for world, pairs in found.items()
        }
        self.numbers = {world: np.array([n for _, n in pairs]) for world, pairs in found.items()}

    def near(self, world: str, outlines: Sequence[shapely.Geometry]) -> set[int]:
        if world not in self.trees or not outlines:
            return set()
        return set(self.numbers[world][self.trees[world].query(outlines)[1]].tolist())


class Merger:
    def __init__(
        self,
        work: Work,
        sources: Sequence[Source],
        parts: Sequence[Part],
        rule: MappingSettings,
        crs: str | None,
    ) -> None:
        """Pieces of files that are not among `sources` are left out."""
        self.work, self.rule, self.crs = work, rule, crs
        self.sources = {source.path: source for source in sources}
        self.neighbours = Neighbours(parts)

    def _pieces(self, part: int) -> dict[str, list[tuple[Piece, shapely.Geometry]]]:
        """A part's pieces by world, each with its place in that world."""
        by_source = defaultdict(list)
        for n, row in enumerate(self.work.read("pieces", part)):
            if source := self.sources.get(row["source"]):
                piece = Piece((part, n), source, shapely.from_wkb(row["outline"]), row["confidence"])
                by_source[source.path].append(piece)
        pieces: dict[str, list[tuple[Piece, shapely.Geometry]]] = defaultdict(list)
        for path, own in by_source.items():
            source = self.sources[path]
            places = source.grid.place(np.array([piece.outline for piece in own]))
            pieces[_world(source)] += zip(own, places, strict=True)
        return pieces

    def _groups(
        self, part: int, world: str, placed: list[tuple[Piece, shapely.Geometry]]
    ) -> list[list[Piece]]:
        """Whole installations that have a piece in this part."""
        loaded = {part}
        while True:
            reaches = [reach_of(piece.source.grid, max(piece.source.pixel_m)) for piece, _ in placed]
            groups = [
                [placed[n] for n in group]
                for group in touching([outline for _, outline in placed], reaches)
                if placed[group[0]][0].key[0] == part
            ]
            wanted = (
                self.neighbours.near(world, [outline for group in groups for _, outline in group])
                - loaded
            )
            if not wanted:
                return [sorted((piece for piece, _ in group), key=lambda p: p.key) for group in groups]
            for other in wanted:
                placed = placed + self._pieces(other)[world]
            loaded |= wanted

    def settle(self, part: int) -> None:
        kept, installations = [], []
        for world, placed in self._pieces(part).items():
            for group in self._groups(part, world, placed):
                if row := self._installation(group):
                    kept += [
                        {"source": p.source.path, "outline": p.outline.wkb}
                        for p in group
                        if p.key[0] == part
                    ]
                    installations += [row] if group[0].key[0] == part else []
        self.work.write("kept", part, kept)
        self.work.write("installations", part, installations)

    def _installation(self, group: Sequence[Piece]) -> Row | None:
        areas = [
            piece.outline.area * piece.source.pixel_m[0] * piece.source.pixel_m[1] for piece in group
        ]
        confidence = float(np.average([piece.confidence for piece in group], weights=areas))
        shares: Counter[Source] = Counter()
        for piece, area in zip(group, areas, strict=True):
            shares[piece.source] += round(area * 1e4)
        source = shares.most_common(1)[0][0]
        ordered = sorted(group, key=lambda piece: piece.source != source)
        outline = unite([(piece.source.grid, piece.outline) for piece in ordered])
        area = outline.area * source.grid.pixel_area_m2(outline.centroid.coords[0])
        if not self.rule.keeps(area, confidence):
            return None
        geometry = simplified(outline, source.grid, self.crs)
        # From the place, not from a count, so that adding files to a map renames nothing.
        place = _world(source).encode() + shapely.normalize(source.grid.place(outline.envelope)).wkb
        return {
            "id": "pv-" + hashlib.blake2b(place + outline.normalize().wkb, digest_size=8).hexdigest(),
            "source": source.path,
            "geometry": geometry.wkb,
            "outline": outline.simplify(0.5).wkb,
            "area_m2": area,
            "confidence": confidence,
        }


def _settle_all(parts: Sequence[int], merger: Merger) -> None:
    for part in parts:
        merger.settle(part)


def merge_pieces(cluster: Cluster, merger: Merger, parts: Sequence[Part]) -> None:
    cluster.each("Joining arrays", _settle_all, [part.number for part in parts], merger)
