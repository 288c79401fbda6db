"""An edited GeoPackage is compared with the outlines that it was written with."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import LON_LAT, METRES_PER_DEGREE, moved
from pscnn_ray.inventory.editions import EDITION
from pscnn_ray.inventory.finished import options_of
from pscnn_ray.inventory.log import DELETED, DRAWN, Correction
from pscnn_ray.inventory.outlines import EARTH, correction_of, polygons_of
from pscnn_ray.inventory.surveyed import Surveyed
from pscnn_ray.inventory.tables import columns_for
from pscnn_ray.store.about import About
from pscnn_ray.store.parts import Parts

# Saving a file again, even in another coordinate system, moves no corner this far.
SAME_PLACE_M, SAME_PLACE_PIXELS = 0.02, 0.05


class Comparison:
    """The differences between a file's features and its edition.

    A feature is unchanged if an outline was written at its place. Otherwise it goes by its id.
    """

    def __init__(
        self,
        path: str,
        features: GeoDataFrame,
        written: GeoDataFrame,
        stored: Parts,
        about: About,
        on_earth: bool,
    ) -> None:
        self.path, self.written, self.about, self.on_earth = path, written, about, on_earth
        self.options = options_of(stored)
        self.surveyed, self.features = Surveyed(stored, about), features.reset_index(drop=True)
        self.features["world"] = EARTH if on_earth else self._images()
        own, theirs = self._unchanged()
        self.gone = written.drop(index=np.unique(theirs))
        self.new = np.setdiff1d(self.features.index, own)
        # The id that each feature has in the inventory. One that was split or pasted has it twice.
        self.ids = pd.Series("", self.features.index)
        self.ids.iloc[own] = written["id"].to_numpy()[theirs]
        reshaped = self.features["id"].iloc[self.new].drop_duplicates()
        reshaped = reshaped[reshaped.isin(self.gone["id"])]
        self.ids[reshaped.index] = reshaped
        edition = self.features[EDITION].max()
        for n in self.ids.index[self.ids == ""]:
            self.ids[n] = "drawn-" + files.digest([self.features.geometry[n].wkb, edition])[:16]

    def _images(self) -> pd.Series:
        """Name the image that each feature lies on. If there is just one, a new feature needn't."""
        paths = {*self.about.unplaced, *self.written["world"]}
        named = self.features["source"]
        if len(paths) == 1:
            return named.where(named.isin(paths), paths.pop())
        if not named.isin(paths).all():
            raise InputError(
                f"{self.path}: a polygon doesn't say which image it is on (fill in its source)"
            )
        return named

    def _unchanged(self) -> tuple[Array, Array]:
        """Return the positions of features, and of the written outlines that they equal."""
        tolerance = SAME_PLACE_M / METRES_PER_DEGREE if self.on_earth else SAME_PLACE_PIXELS
        ours, theirs = self.features.geometry.to_numpy(), self.written.geometry.to_numpy()
        own, other = self.written.sindex.query(ours)
        may_be = (
            np.abs(shapely.bounds(ours[own]) - shapely.bounds(theirs[other])).max(1, initial=0)
            <= tolerance
        )
        may_be &= self.features["world"].to_numpy()[own] == self.written["world"].to_numpy()[other]
        own, other = own[may_be], other[may_be]
        same = shapely.equals_exact(ours[own], theirs[other], tolerance)
        # This is slow, but doesn't mind a corner more, or the corners in another order.
        same[~same] = shapely.hausdorff_distance(ours[own[~same]], theirs[other[~same]]) <= tolerance
        return own[same], other[same]

    def corrections(self) -> Iterator[Correction]:
        """Yield a deletion for each outline that is gone, and a drawing for each that is new."""
        about, crs = self.about, self.about.crs if self.on_earth else None
        for row in self.gone.itertuples():
            shape = moved(row.geometry, LON_LAT, crs)
            source = row.source if row.source in about.by_path else self._source_under(shape, row.world)
            if source:
                yield correction_of(about, row.id, DELETED, shape, source, row.area_m2)
        for n in self.new:
            shape = polygons_of(moved(self.features.geometry[n], LON_LAT, crs))
            source = self._source_under(shape, self.features["world"][n])
            if source is None:
                x, y = self.features.geometry[n].centroid.coords[0]
                raise InputError(
                    f"{self.path}: the shape at {x:.6f}, {y:.6f} is no polygon on the ground that was "
                    "mapped (move it or delete it)"
                )
            yield correction_of(about, self.ids[n], DRAWN, shape, source)

    def _source_under(self, shape: shapely.Geometry, world: str) -> str | None:
        is_known = world == EARTH or world in self.about.by_path
        return self.surveyed.source_under(shape, world) if is_known and not shape.is_empty else None

    def own_columns(self) -> GeoDataFrame:
        """Return the columns that the user added, with a point inside each feature."""
        ours = [name for name in (*columns_for(self.options), EDITION) if name not in ("id", "geometry")]
        rows = self.features.drop(columns=ours, errors="ignore").assign(id=self.ids)
        return rows.set_geometry(rows.representative_point()).drop_duplicates("id")
