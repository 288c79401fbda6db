"""A review gives out questions and takes in corrections. The page and Python programs both use it."""

import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypedDict

import shapely

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import LON_LAT, moved
from pscnn_ray.inventory.drawing import drawing, shape_of, world_of
from pscnn_ray.inventory.edits import take_edits
from pscnn_ray.inventory.finished import FinishedMap
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.log import (
    ANSWERS,
    CHECKED,
    DRAWN,
    MISSED,
    SQUARE_PREFIX,
    UNCLEAR,
    UNSURE,
    WITHDRAWN,
    YES,
    Correction,
    Log,
)
from pscnn_ray.inventory.looks import with_looks
from pscnn_ray.inventory.outlines import EARTH, correction_of, reprojected
from pscnn_ray.inventory.results import is_written, rewrite
from pscnn_ray.inventory.tables import CANDIDATES, ENDINGS, LAYER
from pscnn_ray.report.map import write_map_report
from pscnn_ray.review.checking import Square
from pscnn_ray.review.questions import to_teach
from pscnn_ray.review.sampling import Sampler
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import Console


class Question(TypedDict):
    """A candidate to answer, with the columns of `candidates.parquet`."""

    id: str
    source: str
    # Its outline is WKB.
    geometry: bytes
    area_m2: float
    confidence: float
    score: float
    kept: bool
    features: list[float]


class SquareToCheck(TypedDict):
    """A square of the random sample of the ground."""

    id: str
    source: str
    # Its outline is WKB, in the coordinates of `candidates.parquet`.
    geometry: bytes


class Review:
    """The review of a map. Get one from `open_review`.

    Several threads, or several reviews of one map, may answer. Each call is on disk when it returns.
    """

    def __init__(self, finished: FinishedMap, seed: int | None = None) -> None:
        self.map, self.log, self.sampler = finished, Log(finished.folder), Sampler(finished, seed)
        self.lock = threading.RLock()
        self._stamps: list[list[str]] = [[], []]
        self._refresh()

    @property
    def inventory(self) -> Inventory:
        """The map as it is now. Other commands, other reviews and QGIS may all have changed it."""
        with self.lock:
            self._refresh()
            return self._inventory

    def _refresh(self) -> None:
        geopackages = self._stamps_of_geopackages()
        if geopackages != self._stamps[0]:
            take_edits(self.map.stored, self.map.about, Console())
        others = self._other_stamps()
        if others != self._stamps[1]:
            self._inventory: Inventory = self.map.inventory(self.log.read(), self.map.options)
        self._stamps = [geopackages, others]

    @property
    def stamp(self) -> str:
        """A text that changes when a review, a command or QGIS has written to the map's files."""
        return files.digest([self._stamps_of_geopackages(), self._other_stamps()])

    def _stamps_of_geopackages(self) -> list[str]:
        paths = (
            f"{self.map.folder}/{LAYER}{end}.gpkg{side}" for end in ENDINGS for side in ("", "-wal")
        )
        return list(map(files.stamp, paths))

    def _other_stamps(self) -> list[str]:
        return [files.stamp(self.log.path), files.stamp(self.map.stored.options)]

    def next(self, count: int = 24, purpose: Literal["teach"] = "teach") -> list[Question]:
        """Return the unanswered candidates that teach the most.

        Args:
            count: How many to return at most.
            purpose: Only "teach". For a total with an interval, use `squares`.

        Returns:
            A dict for each, with the columns of `candidates.parquet`.
        """
        if purpose != "teach":
            raise InputError(
                f'purpose "{purpose}": candidates only "teach" (for a total with an interval, confirm '
                "each of `review.squares()`)"
            )
        if count < 0:
            raise InputError(f"{count} candidates: is no number to ask for (give 0 or more)")
        inventory = self.inventory
        chosen = to_teach(inventory, self.map.min_score(inventory.options), count)
        asked = inventory.corrected.candidates.iloc[chosen]
        shapes = reprojected(asked, self.map.about.crs, inventory.options.out_crs)
        rows = asked.to_wkb().assign(
            geometry=shapely.to_wkb(shapes),
            score=inventory.score[chosen],
            kept=inventory.kept[chosen],
            features=self.map.features_of(chosen),
        )
        return list(rows[CANDIDATES.names].to_dict("records"))

    def answer(self, answers: Mapping[str, str | None]) -> None:
        """Answer candidates, drawings or squares.

        Args:
            answers: For each id, "yes", "no" or "unsure". `None` takes back an answer, a drawing,
                a mark or a check. For a square, "unsure" means "can't tell".
        """
        with self.lock:
            self.record(self.corrections_for(answers))

    def corrections_for(self, answers: Mapping[str, str | None]) -> list[Correction]:
        """Turn answers into corrections, or refuse them all."""
        inventory, corrections = self.inventory, []
        for name, answer in answers.items():
            if answer is not None and answer not in ANSWERS:
                raise InputError(f'{name}: "{answer}" is no answer (use {", ".join(ANSWERS)})')
            if name.startswith(SQUARE_PREFIX):
                if answer not in (UNSURE, None):
                    raise InputError(f'{name}: is a square (`confirm` it, or answer "{UNSURE}")')
                corrections.append(self.square(name).answered(UNCLEAR if answer else WITHDRAWN))
                continue
            outline = inventory.outline_of(name)
            if outline is None or (outline["answer"] in (MISSED, CHECKED) and answer is not None):
                raise InputError(f"{name}: is no candidate of {self.map.folder} (use the ids of `next`)")
            said = DRAWN if (outline["answer"], answer) == (DRAWN, YES) else answer or WITHDRAWN
            shape, source, area_m2 = outline["geometry"], outline["source"], outline["area_m2"]
            corrections.append(correction_of(self.map.about, name, said, shape, source, area_m2))
        return corrections

    def draw(self, polygon: shapely.Geometry, source: files.PathLike | None = None) -> str:
        """Add an array, which replaces the outlines under it.

        Args:
            polygon: Its outline, in the coordinates of `candidates.parquet`. On an image with no
                georeference, those are pixels.
            source: The path of such an image, if the map has others.

        Returns:
            The array's id, by which `answer` takes it back.
        """
        with self.lock:
            inventory, shape = self.inventory, shape_of(polygon)
            world = world_of(
                inventory, None if source is None else files.resolve(source, on_the_web=True)
            )
            if world == EARTH:
                shape = moved(shape, inventory.options.out_crs, self.map.about.crs)
            corrections = drawing(inventory, self.map.placer.surveyed, shape, world)
            self.record(corrections)
        return corrections[-1].id

    def mark_missed(self, lon: float, lat: float) -> str:
        """Mark an array for training, and return the mark's id. With no outline, it is in no total.

        Args:
            lon: Its longitude in WGS 84.
            lat: Its latitude.
        """
        about, place = self.map.about, shapely.Point(round(lon, 8), round(lat, 8))
        point = moved(place, LON_LAT, about.crs)
        source = about.mosaic.under(place) and self.map.placer.surveyed.source_under(point, EARTH)
        if not source:
            raise InputError(
                f"{lon:.6f}, {lat:.6f}: lies on none of the imagery (give longitude, latitude)"
            )
        name = "missed-" + files.digest([place.wkb])[:16]
        self.record([correction_of(about, name, MISSED, point, source, 0)])
        return name

    def squares(self) -> list[SquareToCheck]:
        """Return what is left of this round of squares to check.

        Once the round is whole, the next begins. The list is empty when all the ground is checked.

        Returns:
            A dict for each, with its `id`, its `source`, and its `geometry` as WKB in the
            coordinates of `candidates.parquet`.
        """
        rows, crs = [], self.map.about.crs
        for square in self.waiting_squares():
            out_crs = square.inventory.options.out_crs if square.world == EARTH else None
            geometry = moved(square.shape, crs, out_crs).wkb
            rows.append(SquareToCheck(id=square.id, source=square.source, geometry=geometry))
        return rows

    def waiting_squares(self) -> list[Square]:
        """Return the squares of this round that have no answer yet."""
        with self.lock:
            inventory = self.inventory
            checks = self.sampler.checks(inventory)
        return [Square(inventory, self.map.placer.surveyed, checks, n) for n in checks.waiting]

    def square(self, name: str) -> Square:
        """Return a square of this round, or of an earlier one."""
        with self.lock:
            inventory = self.inventory
            checks = self.sampler.checks(inventory, name)
        for position in range(len(checks.answers)):
            if checks.sample.id_of(position) == name:
                return Square(inventory, self.map.placer.surveyed, checks, position)
        raise InputError(f"{name}: is no square of this sample (use the ids of `squares`)")

    def confirm(self, square: str, outlines: Iterable[shapely.Geometry] | None = None) -> None:
        """Say that the map is right in a square.

        Args:
            square: The square's id.
            outlines: If these are given, they first become the only arrays that reach into it, less
                those whose middle lies outside the mapped ground. They are in the coordinates of
                `candidates.parquet`.
        """
        if isinstance(outlines, shapely.Geometry):
            outlines = shapely.get_parts(outlines)
        with self.lock:
            self.record(self.square(square).confirmed(None if outlines is None else list(outlines)))

    def record(self, corrections: Sequence[Correction]) -> None:
        """Add corrections to the log."""
        self.log.append(with_looks(self.map.about, corrections))

    @property
    def is_saved(self) -> bool:
        """Whether the files follow every correction."""
        with self.lock:
            self._refresh()
            return is_written(self.map)

    def save(self) -> dict[str, Any]:
        """Rewrite the inventory, the masks and the report, and return what `summary.json` holds."""
        with self.lock, Cluster(None, self.map.folder, []) as cluster:
            return rewrite(cluster, self.map, self.map.options, write_map_report)
