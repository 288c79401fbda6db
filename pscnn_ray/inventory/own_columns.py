"""The file `own_columns.parquet` keeps the columns that the user added to the GeoPackage."""

import pandas as pd
import pyarrow as pa
import shapely
from geopandas import GeoDataFrame

from pscnn_ray import files
from pscnn_ray.imagery.grid import LON_LAT
from pscnn_ray.inventory.outlines import reprojected
from pscnn_ray.store import tables

# These say which installation a row is about: its id, and its middle in degrees or a world's pixels.
_PLACE = ["id", "world", "geometry"]


class OwnColumns:
    """The user's columns. A row stays when its installation leaves, as that may come back."""

    def __init__(self, folder: str) -> None:
        self.path = f"{folder}/own_columns.parquet"

    def _read(self) -> pd.DataFrame:
        if not files.exists(self.path):
            return pd.DataFrame(columns=_PLACE)
        return tables.load(self.path).to_pandas(types_mapper=pd.ArrowDtype)

    def update(self, columns: GeoDataFrame, is_latest: bool) -> None:
        """Take in a GeoPackage's columns.

        The latest edition has the last word on its rows and on which columns there are. One that is out
        of date only adds the columns that are not known yet.
        """
        known = self._read()
        given = pd.DataFrame(columns).assign(geometry=shapely.to_wkb(columns.geometry.to_numpy()))
        if not is_latest:
            news = given.drop(columns=known.columns.difference(_PLACE), errors="ignore")
            if len(news.columns) == len(_PLACE):
                return
            given = news.merge(known.drop(columns=_PLACE[1:]), how="left", on="id")
        if len(given.columns) == len(known.columns) == len(_PLACE):
            return
        others = known[~known["id"].isin(given["id"])]
        parts = [
            pa.Table.from_pandas(rows, preserve_index=False) for rows in (given, others) if len(rows)
        ]
        if not parts:
            return
        # A column that the user made anew, with another type, starts anew.
        types = {field.name: field.type for field in parts[0].schema}
        for n, part in enumerate(parts):
            alike = {field.name for field in part.schema if types.get(field.name) == field.type}
            parts[n] = part.select([name for name in part.column_names if name in {*_PLACE, *alike}])
        table = (
            pa.concat_tables(parts, promote_options="permissive").sort_by("id").replace_schema_metadata()
        )
        if not files.exists(self.path) or not table.equals(tables.load(self.path)):
            tables.store(self.path, table)

    def of(self, installations: GeoDataFrame, crs: str | None) -> pd.DataFrame:
        """Return each installation's values: by its id, or else those of an earlier one at its place."""
        known = self._read()
        if len(known.columns) == len(_PLACE):
            return pd.DataFrame(index=installations.index)
        rows = pd.Index(known["id"].astype(str)).get_indexer(installations["id"])
        middles = shapely.STRtree(shapely.from_wkb(known["geometry"].to_numpy()))
        own, earlier = middles.query(reprojected(installations, crs, LON_LAT), "intersects")
        fits = (rows[own] < 0) & (
            installations["world"].to_numpy()[own] == known["world"].to_numpy()[earlier]
        )
        rows[own[fits]] = earlier[fits]
        return known.drop(columns=_PLACE).reindex(rows).set_axis(installations.index)
