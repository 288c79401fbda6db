"""The stages of a map: what each depends on, and what it writes."""

from collections.abc import Collection

from pscnn_ray import files
from pscnn_ray.imagery.paths import output_names
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.mapping.inventory import ENDINGS
from pscnn_ray.mapping.model import Model
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.store.model import ENCODER, FEATURES, PROPOSAL, UNET
from pscnn_ray.store.stages import PART, Recipe, Stage, Stages


def names_of(survey: Survey) -> dict[str, str]:
    """What each readable file's rasters are called."""
    names = dict(zip(survey.stamps, output_names(list(survey.stamps)), strict=True))
    return {path: names[path] for path in survey.readable}


def map_stages(
    survey: Survey, model: Model, options: MapOptions, answers: str | None = None, within: str = ""
) -> Stages:
    """Without `answers`, a map has no review and no report. `within` is a subfolder, with its slash."""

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
        "candidates": digest((ENCODER, FEATURES), "threshold", "min_area_m2", "features"),
        "options.probabilities": options.probabilities,
    }
    if card.faintest:
        outlines["model's faintest"] = card.faintest
    joined = outlines | {
        "verifier": files.digest(files.checksums([model.verifier] if model.verifier else []).values())
    }
    names = names_of(survey)
    named = joined | {
        "cuts": files.digest([card.min_confidence, card.min_score]),
        "names": files.digest([names, survey.rejected]),
    }

    def parts(*tables: str) -> list[str]:
        return [f"{within}parts/{table}/{PART}.parquet" for table in tables]

    stages = {
        "networks": Stage(recipe=networks, patterns=parts("probabilities"), costly=True),
        "outlines": Stage(recipe=outlines, patterns=parts("pieces", "blocks")),
        "join": Stage(
            recipe=joined, files=[f"{within}parts/facts.json"], patterns=parts("members", "candidates")
        ),
        # With a key of its own, so that writing it for an earlier format's map outdates nothing.
        "about": Stage(recipe=named | {"described": True}, files=[f"{within}parts/about.json"]),
    } | result_stages(named, names.values(), options, answers, within)
    return {within + name: stage for name, stage in stages.items()}


def result_stages(
    named: Recipe, names: Collection[str], options: MapOptions, answers: str | None, within: str = ""
) -> Stages:
    """The two that a review or other assumptions redo. `answers` is a digest."""
    rasters = named | {"options.min_score": options.min_score, "answers": answers or ""}
    tables = rasters | {f"options.{key}": value for key, value in options.model_dump().items()}
    folders = ["masks", *["probabilities"] * options.probabilities]
    results = [f"installations{end}.{suffix}" for end in ENDINGS for suffix in options.suffixes]
    results += [f"candidates{end}.parquet" for end in ENDINGS]
    results += ["summary.json", *["report.html", "parts/estimate.parquet"] * (answers is not None)]
    return {
        "masks": Stage(
            recipe=rasters, files=[f"{within}{f}/{name}.tif" for f in folders for name in names]
        ),
        "tables": Stage(recipe=tables, files=[within + name for name in results]),
    }
