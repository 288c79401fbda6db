"""This file says what each stage from imagery to candidates depends on, and what it writes."""

from pscnn_ray import files
from pscnn_ray.imagery.paths import output_names
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.mapping.model import Model
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.store.model import ENCODER, FEATURES, PROPOSAL, UNET
from pscnn_ray.store.stages import PART, Stage, Stages


def names_of(survey: Survey) -> dict[str, str]:
    """Return, for each readable file, the name of its mask."""
    names = dict(zip(survey.stamps, output_names(list(survey.stamps)), strict=True))
    return {path: names[path] for path in survey.readable}


def candidate_stages(survey: Survey, model: Model, options: MapOptions, subfolder: str = "") -> Stages:
    """Return the stages. If their files go into a `subfolder`, that ends with a slash."""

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
        return [f"{subfolder}parts/{table}/{PART}.parquet" for table in tables]

    stages = {
        "networks": Stage(recipe=networks, patterns=parts("probabilities"), costly=True),
        "outlines": Stage(recipe=outlines, patterns=parts("pieces", "blocks")),
        "join": Stage(
            recipe=joined,
            files=[f"{subfolder}parts/facts.json"],
            patterns=parts("members", "candidates"),
        ),
        # With a key of its own, so that writing it again outdates nothing.
        "about": Stage(recipe=named | {"described": True}, files=[f"{subfolder}parts/about.json"]),
    }
    return {subfolder + name: stage for name, stage in stages.items()}
