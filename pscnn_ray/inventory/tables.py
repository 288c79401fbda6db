"""The candidates and the installations are written here, with neither the imagery nor a network."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from pscnn_ray.errors import InputError
from pscnn_ray.imagery.georeference import in_area_of_use
from pscnn_ray.imagery.grid import Grid
from pscnn_ray.imagery.source import Source
from pscnn_ray.inventory.editions import EDITION
from pscnn_ray.inventory.inventory import Inventory
from pscnn_ray.inventory.outlines import EARTH, reprojected
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.store.layers import with_own_columns, write_geoparquet, write_layer
from pscnn_ray.store.styles import in_one_colour

LAYER = "installations"
# A file has one coordinate system. So among georeferenced images, the others get files of their own.
ENDINGS = ("", "_in_pixels")
COLUMNS = ("id", "source", "geometry", "area_m2", "capacity_kwp", "confidence", "score", "verdict")
CANDIDATES = pa.schema(
    {"id": pa.string(), "source": pa.string(), "geometry": pa.binary()}
    | dict.fromkeys(("area_m2", "confidence", "score"), pa.float64())
    | {"kept": pa.bool_(), "features": pa.list_(pa.float16())}
)


def columns_for(options: MapOptions) -> list[str]:
    """Return our own columns of the installations."""
    return [*COLUMNS[:5], *["annual_kwh"] * bool(options.kwh_per_kwp), *COLUMNS[5:]]


def write_tables(
    folder: str, inventory: Inventory, own_columns: pd.DataFrame, edition: str | None
) -> None:
    """Write the candidates, and the installations in each format that the options ask for."""
    about, options, installations = inventory.about, inventory.options, inventory.installations
    crs = about.crs and (options.out_crs or about.crs)
    systems = {ENDINGS[0]: crs} | ({ENDINGS[1]: None} if about.is_mixed else {})
    for ending, own_crs in systems.items():
        write_geoparquet(
            f"{folder}/candidates{ending}.parquet", _candidates(inventory, own_crs), CANDIDATES, own_crs
        )
        rows = installations[(installations["world"] == EARTH) == bool(own_crs)]
        layer = rows.set_geometry(reprojected(rows, about.crs, own_crs)).set_crs(
            own_crs, allow_override=True
        )
        layer = with_own_columns(layer[columns_for(options)], own_columns.loc[rows.index], first=False)
        for suffix in options.suffixes:
            # Every reader of GeoJSON would take pixel positions for degrees.
            if own_crs or suffix != "geojson":
                stamped = layer.assign(**{EDITION: edition}) if edition and suffix == "gpkg" else layer
                write_layer(
                    f"{folder}/{LAYER}{ending}.{suffix}", LAYER, stamped, in_one_colour("#ffe600")
                )


def _candidates(inventory: Inventory, crs: str | None) -> Iterator[pa.Table]:
    """Yield those on Earth if there is a `crs`, or else the others, a part at a time."""
    candidates, start = inventory.candidates, 0
    wanted = ((candidates["world"] == EARTH) == bool(crs)).to_numpy()
    shapes = shapely.to_wkb(reprojected(candidates, inventory.about.crs, crs))
    columns = pd.DataFrame(candidates).assign(
        geometry=shapes, score=inventory.score, kept=inventory.kept
    )
    table = pa.Table.from_pandas(columns, CANDIDATES.remove(len(CANDIDATES) - 1), preserve_index=False)
    for part in range(len(inventory.stored.paths("candidates"))):
        features = inventory.stored.features(part)
        count, length = features.shape
        lists = pa.ListArray.from_arrays(np.arange(count + 1) * length, features.ravel())
        own = table.slice(start, count).append_column("features", lists)
        yield own.filter(pa.array(wanted[start : start + count]))
        start += count


def require_place_for(options: MapOptions, sources: Sequence[Source]) -> None:
    """Refuse a format or a coordinate system that the imagery's position doesn't allow."""
    placed = next((source for source in sources if source.grid.crs), None)
    if placed is None and "geojson" in options.formats:
        raise InputError(
            f"{sources[0].path}: has no georeference, and GeoJSON holds only degrees (use --format gpkg)"
        )
    if placed is None and options.out_crs:
        raise InputError(f"{sources[0].path}: has no georeference (leave out --out-crs)")
    if placed and options.out_crs:
        ((x, y),) = placed.grid.to_crs(np.zeros((1, 2)), options.out_crs)
        if not in_area_of_use(Grid(0, 0, options.out_crs, (1, 0, x, 0, 1, y))):
            raise InputError(f"{placed.path}: lies far outside the area of --out-crs (choose another)")
