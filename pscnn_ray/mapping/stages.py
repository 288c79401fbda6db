"""The stages of a map: what each depends on, and what it writes."""

from pscnn_ray import files
from pscnn_ray.imagery.paths import output_names
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.mapping.model import Model
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.mapping.totals import ENDINGS
from pscnn_ray.store.model import ENCODER, PROPOSAL, UNET
from pscnn_ray.store.stages import PART, Stage, Stages


def names_of(survey: Survey) -> dict[str, str]:
    """What each readable file's rasters are called."""
    names = dict(zip(survey.stamps, output_names(list(survey.stamps)), strict=True))
    return {path: names[path] for path in survey.readable}


def map_stages(
    survey: Survey, model: Model, options: MapOptions, report: bool = False, within: str = ""
) -> Stages:
    """`within` is a subfolder, with its slash."""

    def digest(networks: tuple[str, ...], *fields: str) -> str:
        sums = {name: known for name, known in card.checksums.items() if name.startswith(networks)}
        return files.digest([sums, card.model_dump(include=set(fields))])

    card = model.card
    networks = {
        "model": digest((UNET, PROPOSAL), "resolution_m", "screen_cut", "precisions"),
        "imagery": survey.digest,
        "options.precision": options.precision,
    }
    outlines = networks | {
        "candidates": digest((ENCODER,), "threshold", "min_area_m2", "features"),
        "options.probabilities": options.probabilities,
    }
    verifier = files.checksums([model.verifier] if model.verifier else []).values()
    joined = outlines | {"cuts": files.digest([*verifier, card.min_confidence, card.min_score])}
    names = names_of(survey)
    rasters = joined | {"names": files.digest([names, survey.rejected])}
    tables = rasters | {f"options.{key}": value for key, value in options.model_dump().items()}

    def parts(*tables: str) -> list[str]:
        return [f"{within}parts/{table}/{PART}.parquet" for table in tables]

    def each_file(folder: str) -> list[str]:
        return [f"{within}{folder}/{name}.tif" for name in names.values()]

    results = [
        f"installations{end}.{suffix}" for end in ENDINGS for suffix in ("parquet", *options.formats)
    ]
    results += [f"candidates{end}.parquet" for end in ENDINGS]
    results += ["summary.json", *["report.html"] * report]
    stages = {
        "networks": Stage(recipe=networks, patterns=parts("probabilities"), costly=True),
        "outlines": Stage(recipe=outlines, patterns=parts("pieces", "blocks")),
        "join": Stage(
            recipe=joined,
            files=[f"{within}parts/facts.json", f"{within}parts/overview.jpg"],
            patterns=parts("kept", "candidates"),
        ),
        "masks": Stage(
            recipe=rasters, files=each_file("masks") + each_file("probabilities") * options.probabilities
        ),
        "tables": Stage(recipe=tables, files=[within + name for name in results]),
    }
    return {within + name: stage for name, stage in stages.items()}
