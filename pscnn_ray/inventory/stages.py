"""This file says what the last two stages of a map depend on, and what they write."""

from collections.abc import Collection

from pscnn_ray.imagery.survey import Survey
from pscnn_ray.inventory.tables import ENDINGS, LAYER
from pscnn_ray.mapping.model import Model
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.mapping.stages import candidate_stages, names_of
from pscnn_ray.store.stages import Recipe, Stage, Stages


def raster_folders(options: MapOptions) -> list[str]:
    """Name the folders that have a raster for each input."""
    return ["masks", "probabilities"] if options.probabilities else ["masks"]


def candidates_recipe(about: Stage) -> Recipe:
    """Return all that a map's candidates, its cuts and its files' names depend on."""
    return {key: value for key, value in (about.recipe or {}).items() if key != "described"}


def map_stages(
    survey: Survey, model: Model, options: MapOptions, subfolder: str = "", report: bool = False
) -> Stages:
    """Return all of a map's stages. If their files go into a `subfolder`, that ends with a slash."""
    stages = candidate_stages(survey, model, options, subfolder)
    names = names_of(survey).values()
    return stages | result_stages(stages[f"{subfolder}about"], names, options, subfolder, report)


def result_stages(
    about: Stage, names: Collection[str], options: MapOptions, subfolder: str = "", report: bool = True
) -> Stages:
    """Return the stages of the masks, which have these `names`, and of the tables.

    `write_results` fills in the digest of the answers, once it has taken the GeoPackage's edits.
    """
    of_masks = candidates_recipe(about) | {"options.min_score": options.min_score, "answers": ""}
    of_tables = of_masks | {f"options.{key}": value for key, value in options.model_dump().items()}
    masks = [f"{folder}/{name}.tif" for folder in raster_folders(options) for name in names]
    tables = [f"{LAYER}{end}.{suffix}" for end in ENDINGS for suffix in options.suffixes]
    tables += [f"candidates{end}.parquet" for end in ENDINGS]
    # The summary is last, as it says that a map is whole.
    tables += [*["report.html"] * report, "summary.json"]
    return {
        f"{subfolder}masks": Stage(
            recipe=of_masks, files=[subfolder + name for name in masks], swapped=True
        ),
        f"{subfolder}tables": Stage(
            recipe=of_tables, files=[subfolder + name for name in tables], swapped=True
        ),
    }
