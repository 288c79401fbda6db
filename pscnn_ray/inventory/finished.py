"""Once `pscnn map` has finished a folder, its inventory follows from it with no network."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

from geopandas import GeoDataFrame

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.inventory.corrections import Placer
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.log import Correction
from pscnn_ray.inventory.outlines import read_candidates
from pscnn_ray.inventory.samples import Samples
from pscnn_ray.inventory.teaching import Teaching, steps_of
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.store.about import About
from pscnn_ray.store.migrations.maps import kept_before_teaching, require_stages
from pscnn_ray.store.output import recorded
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.stages import Stages
from pscnn_ray.store.versions import read_versioned

_AGAIN = "run the same `pscnn map` again"


def require_map(folder: str) -> None:
    """Refuse a folder that `pscnn map` didn't write."""
    if recorded(folder)[0] != "map":
        raise InputError(f"{folder}: holds no map (give the --out of `pscnn map`)")


def options_of(stored: Parts) -> MapOptions:
    """Return the options that a map was last written with."""
    return MapOptions(**read_versioned(stored.options)) if files.exists(stored.options) else MapOptions()


class FinishedMap:
    """A map's folder. It remembers what no correction changes, so a second inventory is quick."""

    def __init__(self, stored: Parts, stages: Stages) -> None:
        self.stored, self.stages, self.folder = stored, stages, stored.out
        self.about = About.read(stored)
        self._teaching: dict[float, tuple[Teaching, int]] = {}

    @classmethod
    def open(cls, folder: str) -> Self:
        """Open a folder, or say why its map is not whole."""
        require_map(folder)
        stages = recorded(folder)[1]
        require_stages(folder, stages)
        for name in ("join", "about"):
            if name not in stages or stages[name].written is None or not stages[name].recipe:
                raise InputError(f"{folder}: its map is unfinished ({_AGAIN})")
        present = files.walk(f"{folder}/parts")
        for name in ("outlines", "join", "about"):
            for file in (stages[name].written or {}) if name in stages else ():
                if f"{folder}/{file}" not in present:
                    raise InputError(
                        f"{folder}/{file}: is missing ({_AGAIN} with --overwrite; your answers are kept)"
                    )
        return cls(Parts(folder), stages)

    def require_imagery(self) -> None:
        """Refuse to go on if any of the imagery has moved or changed."""
        for path, how in self.about.changed_files().items():
            raise InputError(
                f"{path}: has {how} since it was mapped (put it back, or map it again into "
                f"{self.folder} with --overwrite, which keeps your answers)"
            )

    @property
    def options(self) -> MapOptions:
        """The options that the map was last written with."""
        return options_of(self.stored)

    def min_score(self, options: MapOptions) -> float:
        """Return the cut on scores: that of the options, or else the model's."""
        return self.about.min_score if options.min_score is None else options.min_score

    @cached_property
    def candidates(self) -> GeoDataFrame:
        return read_candidates(self.stored, self.about)

    def features_of(self, positions: Sequence[int]) -> list[list[float]]:
        """Return some candidates' features. Only the parts that hold them are read."""
        parts = self.candidates["part"].to_numpy()
        read = {part: self.stored.features(part) for part in set(parts[list(positions)].tolist())}
        return [read[parts[n]][n - parts.searchsorted(parts[n])].tolist() for n in positions]

    @cached_property
    def placer(self) -> Placer:
        return Placer(self.stored, self.about, self.candidates)

    @cached_property
    def samples(self) -> Samples:
        return Samples(self.stored, self.about)

    def inventory(self, log: Sequence[Correction], options: MapOptions) -> Inventory:
        """Return the map as it stands after these corrections, under these options."""
        history, left_out = self.placer.place(log)
        teaching, followed_version = self._teaching_at(self.min_score(options))
        steps = steps_of(history, (history["format_version"] <= followed_version).to_numpy())
        taught = teaching.after(steps)
        return Inventory(
            self.stored,
            self.about,
            options,
            self.candidates,
            self.placer.ids,
            self.samples,
            history,
            left_out,
            taught,
        )

    def _teaching_at(self, min_score: float) -> tuple[Teaching, int]:
        if min_score not in self._teaching:
            candidates, min_confidence = self.candidates, self.about.min_confidence
            passes = (candidates["score"] >= min_score) & (candidates["confidence"] >= min_confidence)
            kept, version = kept_before_teaching(self.folder, candidates, passes, min_score)
            teaching = Teaching(self.stored, candidates, min_confidence, min_score, kept)
            self._teaching = {min_score: (teaching, version)}
        return self._teaching[min_score]
