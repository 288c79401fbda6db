"""A review: questions out, corrections in, and the inventory that follows. The page uses this object."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import shapely

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import LON_LAT, moved
from pscnn_ray.inventory.drawing import drawing
from pscnn_ray.inventory.edits import take_edits
from pscnn_ray.inventory.finished import FinishedMap
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.log import ANSWERS, DRAWN, MISSED, WITHDRAWN, YES, Correction, Log
from pscnn_ray.inventory.looks import with_looks
from pscnn_ray.inventory.outlines import EARTH, correction_of, reprojected
from pscnn_ray.inventory.results import is_written, rewrite
from pscnn_ray.inventory.tables import CANDIDATES, ENDINGS, LAYER
from pscnn_ray.inventory.teaching import log_odds_of
from pscnn_ray.method.estimate import Sample
from pscnn_ray.report.map import write_map_report
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import Console
from pscnn_ray.store import tables
from pscnn_ray.store.tables import Row

Purpose = Literal["teach", "check"]


class Review:
    """Get one from `open_review`. Several threads, or several reviews of one map, may answer."""

    def __init__(self, finished: FinishedMap, seed: int | None = None) -> None:
        self.map, self.log, self.rng = finished, Log(finished.folder), np.random.default_rng(seed)
        self.lock = threading.RLock()
        self._stamps: list[list[str]] = [[], []]
        self._sampled: tuple[str, Sample] | None = None
        """The sample that was last asked from. It is stored with its first answer."""
        self._checking: set[str] = set()
        self._refresh()

    @property
    def inventory(self) -> Inventory:
        """As it is now. Other commands, other reviews and QGIS may all have changed the map."""
        with self.lock:
            self._refresh()
            return self._inventory

    def _refresh(self) -> None:
        geopackages = self._stamps_of_geopackages()
        if geopackages != self._stamps[0]:
            take_edits(self.map.stored, self.map.about, Console())
        others = [files.stamp(self.log.path), files.stamp(self.map.stored.options)]
        if others != self._stamps[1]:
            self._inventory: Inventory = self.map.inventory(self.log.read(), self.map.options)
        self._stamps = [geopackages, others]

    @property
    def stamp(self) -> str:
        """It changes when a command or QGIS has written to the map's files."""
        return files.digest([self._stamps_of_geopackages(), files.stamp(self.map.stored.options)])

    def _stamps_of_geopackages(self) -> list[str]:
        paths = (
            f"{self.map.folder}/{LAYER}{end}.gpkg{side}" for end in ENDINGS for side in ("", "-wal")
        )
        return list(map(files.stamp, paths))

    def next(self, count: int = 24, purpose: Purpose = "teach") -> list[Row]:
        """Unanswered candidates: those that teach the most, or the next of a random sample."""
        with self.lock:
            chosen, inventory = self.choose(count, purpose), self.inventory
        asked = inventory.corrected.candidates.iloc[chosen]
        shapes = reprojected(asked, self.map.about.crs, inventory.options.out_crs)
        rows = asked.to_wkb().assign(
            geometry=shapely.to_wkb(shapes),
            score=inventory.score[chosen],
            kept=inventory.kept[chosen],
            features=self.map.features_of(chosen),
        )
        return list(rows[CANDIDATES.names].to_dict("records"))

    def choose(self, count: int, purpose: Purpose) -> list[int]:
        if purpose not in ("teach", "check") or count < 0:
            raise InputError(f'{count} for "{purpose}": ask for some, to "teach" or to "check"')
        with self.lock:
            waiting = (self._to_teach if purpose == "teach" else self._to_check)(self.inventory)[:count]
            names = set(self.map.candidates["id"].iloc[waiting])
            self._checking = self._checking | names if purpose == "check" else self._checking - names
            return list(waiting.tolist())

    def _to_teach(self, inventory: Inventory) -> Array:
        """Large and doubtful ones first. By chance, so that a screen is not all of one kind."""
        margin = inventory.taught.log_odds - log_odds_of(self.map.min_score(inventory.options))
        # One that teaching would move, and has not, may be too large to move unasked.
        doubt = np.where((margin >= 0) == inventory.taught.kept, np.exp(-np.abs(margin)), 1)
        worth = np.sqrt(self.map.candidates["area_m2"].to_numpy()) * (doubt + 0.1 * inventory.kept)
        unanswered = np.flatnonzero(inventory.given == "")
        luck = np.random.default_rng(0).exponential(size=len(worth))  # The same after a reload.
        return np.asarray(unanswered[np.argsort((luck / worth)[unanswered])])

    def _to_check(self, inventory: Inventory) -> Array:
        sample, given = inventory.sample, inventory.given
        # After more teaching than checking, better scores are worth a new sample. Only counts decide
        # that, so it can't favour a pleasing result.
        if sample and np.sum((given != "") & (sample.weight > 0)) <= 2 * sample.size(given):
            self._sampled = inventory.sample_name, sample
        elif not (self._sampled and np.array_equal(self._sampled[1].weight == 0, given != "")):
            area_m2 = self.map.candidates["area_m2"].to_numpy()
            name = inventory.sample_prefix + self.rng.bytes(6).hex()
            self._sampled = name, Sample.draw(area_m2, inventory.expected, given, self.rng)
        return self._sampled[1].waiting(given)

    def answer(self, answers: Mapping[str, str | None]) -> None:
        """By id: "yes", "no", "unsure", or `None` to take one back. They are on disk when it returns."""
        with self.lock:
            inventory = self.inventory
            corrections = [self._answer(inventory, name, answer) for name, answer in answers.items()]
            if self._sampled and self._checking & answers.keys():
                name, sample = self._sampled
                if not files.exists(path := self.map.stored.sample(name)):
                    tables.store(path, pa.table({"id": self.map.candidates["id"], **sample._asdict()}))
                corrections = [
                    own._replace(sample=name) if own.id in self._checking else own for own in corrections
                ]
            self._record(corrections)

    def _answer(self, inventory: Inventory, name: str, answer: str | None) -> Correction:
        if answer is not None and answer not in ANSWERS:
            raise InputError(f'{name}: "{answer}" is no answer (use {", ".join(ANSWERS)})')
        outline = inventory.outline_of(name)
        if outline is None or (outline["answer"] == MISSED and answer is not None):
            raise InputError(f"{name}: is no candidate of {self.map.folder} (use the ids of `next`)")
        said = DRAWN if (outline["answer"], answer) == (DRAWN, YES) else answer or WITHDRAWN
        return correction_of(
            self.map.about, name, said, outline["geometry"], outline["source"], outline["area_m2"]
        )

    def draw(self, polygon: shapely.Geometry, source: files.PathLike | None = None) -> str:
        """Add an array, which replaces the outlines under it. `answer` takes it back by its id.

        `polygon` is in the coordinates of `candidates.parquet`. On an image with no georeference it is
        in pixels, and `source` names that image if the map has others.
        """
        with self.lock:
            corrections = drawing(
                self.inventory,
                self.map.placer.surveyed,
                polygon,
                None if source is None else files.resolve(source, on_the_web=True),
            )
            self._record(corrections)
        return corrections[-1].id

    def mark_missed(self, lon: float, lat: float) -> str:
        """An array that no candidate covers. With no outline, it is only a label. Returns its id."""
        about, place = self.map.about, shapely.Point(round(lon, 8), round(lat, 8))
        point = moved(place, LON_LAT, about.crs)
        source = about.mosaic.under(place) and self.map.placer.surveyed.source_under(point, EARTH)
        if not source:
            raise InputError(
                f"{lon:.6f}, {lat:.6f}: lies on none of the imagery (give longitude, latitude)"
            )
        name = "missed-" + files.digest([place.wkb])[:16]
        self._record([correction_of(about, name, MISSED, point, source, 0)])
        return name

    def _record(self, corrections: Sequence[Correction]) -> None:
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
