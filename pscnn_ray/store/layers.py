"""Tables with a geometry are written as GeoParquet, GeoPackage, GeoJSON or CSV."""

import csv
import datetime
import json
import re
import warnings
from collections.abc import Iterable

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pyproj
from geopandas import GeoDataFrame

from pscnn_ray import files
from pscnn_ray.errors import PassingError
from pscnn_ray.imagery.grid import LON_LAT
from pscnn_ray.store import tables

_GEOMETRY = "geom"
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
# A GeoPackage and our CSV have columns of these names themselves.
_RESERVED = ("fid", "geom", "lon", "lat")


def with_own_columns(ours: GeoDataFrame, theirs: pd.DataFrame, first: bool = True) -> GeoDataFrame:
    """Put the user's columns before ours, or after. A name that is taken gets `given_` first."""
    names, taken = [], {*_RESERVED, *ours.columns}
    for name in theirs.columns:
        while name.lower() in taken:
            name = f"given_{name}"
        taken.add(name.lower())
        names.append(name)
    both = ours.join(theirs.set_axis(names, axis="columns"))
    return both[[*names, *ours.columns]] if first else both


def write_layer(
    path: str, name: str, layer: GeoDataFrame, style: str = "", kind: str = "MultiPolygon"
) -> None:
    """Write a layer in the format that the suffix names. `style` is QML, for QGIS."""
    if path.endswith(".parquet"):
        table = pa.Table.from_pandas(layer.to_wkb(), preserve_index=False)
        plain = {pa.large_string(): pa.string(), pa.null(): pa.binary()}
        schema = pa.schema([(field.name, plain.get(field.type, field.type)) for field in table.schema])
        write_geoparquet(path, [table.cast(schema)], schema, layer.crs, kind)
        return
    with files.writing(path) as draft, warnings.catch_warnings(action="ignore"):
        try:
            if path.endswith(".csv"):
                _write_csv(draft, layer)
            elif path.endswith(".geojson"):
                layer.to_crs(LON_LAT).to_file(
                    draft, layer=name, RFC7946="YES", COORDINATE_PRECISION=8, use_arrow=True, index=False
                )
            else:
                _write_geopackage(draft, name, layer, style, kind)
        except RuntimeError as error:  # GDAL's, as pyogrio raises them.
            raise PassingError(
                f"{path}: can't be written: {error} (check the space on the disk)"
            ) from None


def write_geoparquet(
    path: str, pieces: Iterable[pa.Table], schema: pa.Schema, crs: str | None, kind: str = "MultiPolygon"
) -> None:
    """Write tables as one file. GeoPandas writes neither in pieces nor our format's version."""
    column = {"encoding": "WKB", "geometry_types": [kind], "crs": crs and pyproj.CRS(crs).to_json_dict()}
    geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": column}}
    schema = schema.with_metadata(tables.schema().metadata | {b"geo": json.dumps(geo)})
    with (
        files.writing(path) as draft,
        pq.ParquetWriter(draft, schema, use_dictionary=["source"]) as writer,
    ):
        for piece in filter(len, pieces):
            writer.write_table(piece)


def _write_geopackage(path: str, name: str, layer: GeoDataFrame, style: str, kind: str) -> None:
    # Older GDAL, as in long-term QGIS releases, warns about GeoPackage 1.4.
    layer.to_file(
        path,
        layer=name,
        geometry_type=kind,
        VERSION="1.2",
        GEOMETRY_NAME=_GEOMETRY,
        use_arrow=True,
        index=False,
    )
    if style:
        row = {
            **dict.fromkeys(
                ("f_table_catalog", "f_table_schema", "styleSLD", "description", "owner", "ui"), ""
            ),
            "f_table_name": name,
            "f_geometry_column": _GEOMETRY,
            "styleName": name,
            "styleQML": style,
            "useAsDefault": True,
            "update_time": datetime.datetime.now(datetime.UTC).replace(microsecond=0),
        }
        pyogrio.write_dataframe(pd.DataFrame([row]), path, layer="layer_styles")


def _write_csv(path: str, layer: GeoDataFrame) -> None:
    """Write a point for each geometry, and a byte order mark, without which Excel misreads UTF-8."""
    middles = layer.representative_point()
    position = (middles.to_crs(LON_LAT) if layer.crs else middles).bounds[["minx", "miny"]].round(7)
    position.columns = ["lon", "lat"] if layer.crs else ["column", "row"]
    table = pd.concat([layer.drop(columns="geometry"), position], axis="columns").astype(object)
    table = table.where(table.notna(), None).rename(columns=_cell)
    with open(path, "w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(table.columns)
        writer.writerows(map(_cell, row) for row in table.itertuples(index=False, name=None))


def _cell(value: object) -> object:
    """Make a value safe for a spreadsheet, which would run text that looks like a formula."""
    if isinstance(value, float):
        # Every decimal of 15 digits comes back as it was written, and the noise of arithmetic goes.
        return value if value.is_integer() else float(f"{value:.15g}")
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA)
    return f"'{value}" if is_formula and not _NUMBER.fullmatch(str(value)) else value
