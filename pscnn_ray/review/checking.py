"""This file says what one square of the sample shows, and which corrections confirm it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import shapely
from geopandas import GeoDataFrame
from rasterio.windows import Window

from pscnn_ray.imagery.grid import moved
from pscnn_ray.inventory.checks import ROUND, Checks
from pscnn_ray.inventory.drawing import drawing, shape_of
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.log import CHECKED, DELETED, DRAWN, NO, YES, Correction
from pscnn_ray.inventory.outlines import EARTH, correction_of, outlines_of, overlaps
from pscnn_ray.inventory.rule import ROUNDING_SHARE
from pscnn_ray.inventory.squares import WINDOW
from pscnn_ray.inventory.surveyed import Surveyed

# A square is shown a second time if its corrections would move the total by more than this share.
FAR = 0.02


class Square:
    """The square at one position of a sample."""

    def __init__(self, inventory: Inventory, surveyed: Surveyed, checks: Checks, position: int) -> None:
        self.inventory, self.surveyed, self.checks, self.position = inventory, surveyed, checks, position
        self.row, self.id = checks.squares.iloc[position], checks.sample.id_of(position)
        self.source, self.world = self.row["source"], self.row["world"]

    @cached_property
    def shape(self) -> shapely.Geometry:
        """What was surveyed of the square, in the map's coordinates."""
        about = self.inventory.about
        in_pixels = self.surveyed.part_of(self.source, Window(*map(int, self.row[WINDOW])))
        return about.by_path[self.source].source.grid.place(in_pixels, about.crs)

    def reaching_in(self, outlines: GeoDataFrame) -> GeoDataFrame:
        """Return those of the outlines that reach into the square."""
        own = outlines_of(self.inventory.about, {"id": [self.id], "source": [self.source]}, [self.shape])
        pairs = overlaps(outlines, own)
        areas = shapely.area(outlines.geometry.to_numpy()[pairs["one"]])
        return outlines.iloc[pairs["one"][pairs["shared"] > ROUNDING_SHARE * areas]]

    @cached_property
    def arrays(self) -> GeoDataFrame:
        return self.reaching_in(self.inventory.installations)

    def answered(self, answer: str) -> Correction:
        correction = correction_of(self.inventory.about, self.id, answer, self.shape, self.source)
        return correction._replace(sample=self.checks.sample.name)

    def confirmed(self, outlines: Sequence[shapely.Geometry] | None = None) -> list[Correction]:
        """Return a "yes" for each array in the square, and "no array" for the rest of its ground.

        `outlines` take the place of those arrays. They are in the coordinates of `candidates.parquet`.
        """
        about, staying, drawn = self.inventory.about, np.full(len(self.arrays), outlines is None), []
        for outline in outlines or ():
            shape = shape_of(outline)
            if self.world == EARTH:
                shape = moved(shape, self.inventory.options.out_crs, about.crs)
            differences = shapely.symmetric_difference(self.arrays.geometry.to_numpy(), shape)
            is_same = shapely.area(differences) < ROUNDING_SHARE * shape.area
            staying |= is_same
            # An array whose middle lies beyond the boundary belongs to no map of this ground.
            is_beyond = shape.intersects(self.shape) and not self.surveyed.source_under(
                shape, self.world
            )
            if not is_same.any() and not is_beyond:
                drawn += drawing(self.inventory, self.surveyed, shape, self.world)

        settled = [
            correction_of(
                about, row.id, YES if stays else DELETED, row.geometry, row.source, row.area_m2
            )
            for row, stays in zip(self.arrays.itertuples(), staying, strict=True)
            if not stays or row.verdict not in (YES, DRAWN)
        ]
        # What is deleted comes first, as each correction covers those before it.
        corrections = sorted([*settled, *drawn], key=lambda correction: correction.answer != DELETED)
        named = [correction._replace(sample=self.checks.sample.name) for correction in corrections]
        return [*named, self.answered(CHECKED)]

    def effect_m2(self) -> float:
        """Return how far the square's changes since the map was frozen would move the total."""
        checks = self.checks
        end_of_round = min((self.position // ROUND + 1) * ROUND, len(checks.squares))
        chance = checks.chances(max(checks.counted, end_of_round))[self.position]
        return float((checks.now["area_m2"].iloc[self.position] - self.row["area_m2"]) / chance)

    def to_look_at_again(self) -> GeoDataFrame:
        """Return the square's corrections since the map was frozen, if they move the total far."""
        since = self.inventory.history.iloc[self.checks.sample.corrections :]
        since = since[since["stands"] & since["answer"].isin([YES, NO, DRAWN, DELETED])]
        is_far = abs(self.effect_m2()) > FAR * self.checks.squares["area_m2"].sum()
        return self.reaching_in(since if is_far else since[:0])
