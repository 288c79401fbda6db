"""The folder `editions/` has the outlines of every GeoPackage that a map has written.

An edited copy is compared with the edition that it came from. So a copy that is out of date is never
taken for the deletion of all that was added since. An edition is stored as its differences from the one
before.
"""

import os
from functools import cached_property

import pandas as pd
import pyarrow as pa
import shapely
from geopandas import GeoDataFrame

from pscnn_ray import files
from pscnn_ray.imagery.grid import LON_LAT
from pscnn_ray.inventory.outlines import EARTH, reprojected
from pscnn_ray.store import tables
from pscnn_ray.store.migrations.maps import installations_without_an_edition

# This column of the GeoPackage names its edition. Unlike metadata, it outlasts a copy by any program.
EDITION = "edition"
_SCHEMA = tables.schema(
    id=pa.string(), source=pa.string(), world=pa.string(), area_m2=pa.float64(), geometry=pa.binary()
)


class Editions:
    """A map's editions. Each is a table by `id`, with WKB in degrees or in a world's own pixels."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        paths = (path for path in files.listing(f"{folder}/editions") if path.endswith(".parquet"))
        self.paths = {os.path.basename(path).removesuffix(".parquet"): path for path in paths}

    @cached_property
    def _differences(self) -> dict[str, pd.DataFrame]:
        if self.paths:
            return {name: tables.load(path).to_pandas() for name, path in self.paths.items()}
        written = installations_without_an_edition(self.folder)
        tables_ = [
            _rows(
                frame.assign(world=EARTH if frame.crs else frame["source"]),
                frame.crs and frame.crs.to_wkt(),
            )
            for frame in written
        ]
        return {_name(0, tables_[0]): pd.concat(tables_)} if written else {}

    @property
    def names(self) -> list[str]:
        """Their names, from the oldest on."""
        return list(self._differences)

    def read(self, name: str) -> pd.DataFrame:
        """Put one edition together from the differences up to it."""
        until = [rows for other, rows in self._differences.items() if other <= name]
        return (
            pd.concat(until).drop_duplicates("id", keep="last").dropna(subset="geometry").set_index("id")
        )

    def add(self, installations: GeoDataFrame, crs: str | None) -> str:
        """Store one more, and return its name."""
        rows = _rows(installations, crs)
        if self.names:
            before = self.read(self.names[-1])
            changed = rows["geometry"].to_numpy() != before["geometry"].reindex(rows["id"]).to_numpy()
            gone = before.drop(index=rows["id"], errors="ignore").reset_index().assign(geometry=None)
            rows = pd.concat([rows[changed], gone])
        name = _name(len(self.names), rows)
        for own, differences in (self._differences | {name: rows}).items():
            if own not in self.paths:
                table = pa.Table.from_pandas(differences, _SCHEMA, preserve_index=False)
                tables.store(f"{self.folder}/editions/{own}.parquet", table)
        return name


def _rows(installations: GeoDataFrame, crs: str | None) -> pd.DataFrame:
    shapes = shapely.to_wkb(reprojected(installations, crs, LON_LAT))
    return pd.DataFrame(installations[["id", "source", "world", "area_m2"]]).assign(geometry=shapes)


def _name(number: int, rows: pd.DataFrame) -> str:
    """Name an edition with a digest, so that another map's GeoPackage is not taken for it."""
    return f"e{number:06d}-{files.digest([number, ''.join(rows['id'])])[:8]}"
