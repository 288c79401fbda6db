"""The stages of a map: what each depends on, and what it writes."""

from pscnn_ray import files
from pscnn_ray.config import MappingSettings
from pscnn_ray.imagery.paths import output_names
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.mapping.totals import TABLES
from pscnn_ray.store.model import VERIFIER, Card
from pscnn_ray.store.stages import PART, Stage, Stages


def names_of(survey: Survey) -> dict[str, str]:
    """What each readable file's rasters are called."""
    names = dict(zip(survey.stamps, output_names(list(survey.stamps)), strict=True))
    return {path: names[path] for path in survey.readable}


def map_stages(
    survey: Survey, card: Card, options: MapOptions, report: bool = False, within: str = ""
) -> Stages:
    """`within` is a subfolder, with its slash."""
    uncut = card.model_dump(exclude={*MappingSettings.model_fields, "review", "agreement"})
    uncut["checksums"] = {
        name: known for name, known in card.checksums.items() if not name.startswith(VERIFIER)
    }
    networks = {
        "model": files.digest([uncut]),
        "imagery": survey.digest,
        "options.precision": options.precision,
    }
    outlines = networks | {
        "cuts": files.digest([card.model_dump()]),
        "options.probabilities": options.probabilities,
    }
    names = names_of(survey)
    rasters = outlines | {"names": files.digest([names, survey.rejected])}
    tables = rasters | {f"options.{key}": value for key, value in options.model_dump().items()}

    def parts(*tables: str) -> list[str]:
        return [f"{within}parts/{table}/{PART}.parquet" for table in tables]

    def each_file(folder: str) -> list[str]:
        return [f"{within}{folder}/{name}.tif" for name in names.values()]

    results = [f"{table}.{suffix}" for table in TABLES for suffix in ("parquet", *options.formats)]
    results += ["summary.json", *["report.html"] * report]
    stages = {
        "networks": Stage(recipe=networks, patterns=parts("probabilities"), costly=True),
        "outlines": Stage(recipe=outlines, patterns=parts("pieces", "blocks")),
        "join": Stage(
            recipe=outlines,
            files=[f"{within}parts/facts.json", f"{within}parts/overview.jpg"],
            patterns=parts("kept", "installations"),
        ),
        "masks": Stage(
            recipe=rasters, files=each_file("masks") + each_file("probabilities") * options.probabilities
        ),
        "tables": Stage(recipe=tables, files=[within + name for name in results]),
    }
    return {within + name: stage for name, stage in stages.items()}
