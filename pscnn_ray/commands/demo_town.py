"""The demo's town also has districts, buildings, a register, and a check of its map."""

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from pscnn_ray import files
from pscnn_ray.commands.review import open_map
from pscnn_ray.imagery.town import CRS, Plan
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.store.layers import write_layer

# Each district's name, and its middle as shares of the town's width and height.
_DISTRICTS = {
    "Old Town": (0.48, 0.5),
    "North Park": (0.3, 0.86),
    "Hillside": (0.8, 0.78),
    "Harbour": (0.82, 0.22),
    "Mill Lane": (0.36, 0.12),
    "West End": (0.1, 0.48),
}


def write_layers(folder: str, plan: Plan) -> None:
    """Write the districts, the buildings and a register that has the faults of a real one."""
    corner, size = np.array(plan.ground.bounds[:2]), np.sqrt(plan.ground.area)
    middles = shapely.multipoints(corner + size * np.array(list(_DISTRICTS.values())))
    cells = shapely.get_parts(shapely.voronoi_polygons(middles, extend_to=plan.ground, ordered=True))
    districts = GeoDataFrame(
        {"name": list(_DISTRICTS)}, geometry=shapely.intersection(cells, plan.ground), crs=CRS
    )
    write_layer(f"{folder}/districts.gpkg", "districts", districts, kind="Polygon")
    addresses = [f"Lot {number}" for number in range(1, len(plan.houses) + 1)]
    buildings = GeoDataFrame({"address": addresses}, geometry=plan.houses, crs=CRS)
    write_layer(f"{folder}/buildings.gpkg", "buildings", buildings, kind="Polygon")

    rng = np.random.default_rng(0)
    rows: list[tuple[object, ...]] = []
    for number, (house, array) in enumerate(zip(plan.houses, plan.arrays, strict=True)):
        # Some systems are not registered, some were extended without a word, and a few were never built.
        if rng.random() < (0.82 if array else 0.02):
            kwp = array.area * MapOptions().kwp_per_ground_m2 if array else 5
            kwp *= rng.uniform(0.9, 1.1) * (0.4 if rng.random() < 0.1 else 1)
            year = rng.integers(2023, 2025) if plan.is_new[number] else rng.integers(2010, 2022)
            rows.append((len(rows) + 1, house.centroid.x, house.centroid.y, kwp, year))
    register = pd.DataFrame(rows, columns=["system", "X", "Y", "kWp", "year"]).round(1)
    files.write(f"{folder}/register.csv", register.to_csv(index=False).encode())


def check_against_the_plan(folder: str, plan: Plan) -> None:
    """Check one round of squares as a user would, with the outlines that the town was drawn from."""
    review = open_map(files.resolve(folder), seed=0)
    if review.inventory.estimate is None:
        for square in review.squares():
            ground = shapely.from_wkb(square["geometry"])
            review.confirm(
                square["id"], [array for array in plan.arrays if array and array.intersects(ground)]
            )
    review.save()
