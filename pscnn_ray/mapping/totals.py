"""The inventory's tables and their totals. They need neither the imagery nor a network."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from pscnn_ray.imagery.source import Source
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.store.inventory import write_candidates, write_inventory
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.tables import Row

ENDINGS = ("", "_in_pixels")


def write_tables(
    stored: Parts, sources: Sequence[Source], crs: str | None, options: MapOptions
) -> dict[str, Any]:
    """A table has one coordinate system, so among georeferenced files the others get their own."""
    kwp_per_ground_m2 = options.kwp_per_m2 / math.cos(math.radians(options.tilt))
    apart = {source.path for source in sources if crs and not source.grid.crs}

    def write(ending: str, crs: str | None, wanted: bool) -> dict[str, Any]:
        totals = {"installations": 0, "area_m2": 0.0, "capacity_kwp": 0.0}

        def candidates() -> Iterator[Row]:
            return (row for row in stored.read_all("candidates") if (row["source"] in apart) == wanted)

        def rows() -> Iterator[Row]:
            for row in candidates():
                if row["kept"]:
                    row["capacity_kwp"] = row["area_m2"] * kwp_per_ground_m2
                    for key in totals:
                        totals[key] += row.get(key, 1)
                    yield row

        write_candidates(f"{stored.out}/candidates{ending}.parquet", candidates(), crs)
        write_inventory(f"{stored.out}/installations{ending}", rows(), crs, options.formats)
        return totals

    return write(ENDINGS[0], crs, False) | (
        {"in_pixels": write(ENDINGS[1], None, True)} if apart else {}
    )
