"""`pscnn evaluate`: a model against true panels."""

from collections.abc import Iterable, Sequence
from typing import Any

from pscnn_ray import files
from pscnn_ray.commands.map import make_map, survey_images
from pscnn_ray.config import Device, Precision, device_for
from pscnn_ray.errors import counted
from pscnn_ray.evaluation.scored import Case, Scored
from pscnn_ray.evaluation.scoring import score
from pscnn_ray.evaluation.truth import match_truth
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.inventory.stages import map_stages
from pscnn_ray.mapping.model import Model, load_model
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.mapping.stages import names_of
from pscnn_ray.report.scores import write_scores_report
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.store.migrations import FormerRecipe
from pscnn_ray.store.model import READY
from pscnn_ray.store.output import Output
from pscnn_ray.store.stages import Stage
from pscnn_ray.store.versions import write_versioned

SCORES = {"scores": Stage(recipe={}, files=["metrics.json", "report.html"])}
"""They are made anew each time, so the truth is no part of any recipe."""


def evaluate(
    *,
    model: files.PathLike | Model = READY,
    images: files.PathLike | Iterable[files.PathLike],
    truth: files.PathLike,
    out: files.PathLike,
    gsd: float | None = None,
    crs: str | None = None,
    bands: tuple[int, int, int] | None = None,
    white: float | None = None,
    precision: Precision = "auto",
    strict: bool = False,
    overwrite: bool = False,
    address: str | None = None,
    device: Device = "auto",
) -> dict[str, Any]:
    """Map images as `map_images` does, score the masks, and return what `metrics.json` holds."""
    reading = ImageOptions(gsd=gsd, crs=crs, bands=bands, white=white)
    options = MapOptions(precision=precision, probabilities=True)
    paths, truth, out = files.resolve_all(images), files.resolve(truth), files.resolve(out)
    model = model if isinstance(model, Model) else load_model(model)
    with Cluster(address, out, [*model.files, truth, *paths], device_for(device, precision)) as cluster:
        survey = survey_images(cluster, paths, reading, model, strict)
        cases = cases_of(survey, truth)
        stages = map_stages(survey, model, options) | SCORES
        output = Output(
            out,
            "evaluate",
            stages,
            [*model.files, *inputs_of(survey, cases, truth)],
            cluster.console.say,
        )
        with output.held(overwrite, FormerRecipe.of_map("evaluate", survey, model.path("model.json"))):
            output.discard(SCORES)
            summary = make_map(cluster, output, survey, model, options, strict)
            cases = without_rejected(cases, summary)
            scored = score(cluster, out, cases)
            metrics = scored.total.scores() | extent(cases, summary)
            with output.making("scores"):
                write_scores_report(f"{out}/report.html", {"Model": scored}, cases, summary)
                write_versioned(f"{out}/metrics.json", metrics)
        cluster.console.say(f"{line(scored)}; {last_line(metrics, out)}")
    return metrics


def cases_of(survey: Survey, truth: str) -> list[Case]:
    names = names_of(survey)
    return [Case(names[found.source.path], found) for found in match_truth(truth, survey.sources)]


def inputs_of(survey: Survey, cases: Sequence[Case], truth: str) -> list[str]:
    return [truth, *survey.files, *(case.truth.mask for case in cases if case.truth.mask)]


def without_rejected(cases: Sequence[Case], summary: dict[str, Any]) -> list[Case]:
    rejected = {entry["source"] for entry in summary["rejected_files"]}
    return [case for case in cases if case.truth.source.path not in rejected]


def extent(cases: Sequence[Case], summary: dict[str, Any]) -> dict[str, Any]:
    return {"images": len(cases), "rejected": summary["rejected"], "synthetic": summary["synthetic"]}


def line(scored: Scored) -> str:
    scores = scored.total.scores()
    whole = scores["whole_image"]
    bias = "undefined" if whole["area_bias"] is None else f"{whole['area_bias']:+.0%}"
    return (
        f"IoU {whole['iou']:.3f}, panel-tile F {scores['panel_tiles']['f']:.3f}, array F1 "
        f"{whole['array_f1']:.3f}, {whole['false_arrays_per_km2']:.0f} false arrays per km², "
        f"area bias {bias}"
    )


def last_line(metrics: dict[str, Any], out: str) -> str:
    images = counted(metrics["images"], "synthetic image" if metrics["synthetic"] else "image")
    rejected = f", {metrics['rejected']:,} rejected" if metrics["rejected"] else ""
    return f"{images} scored{rejected}, in {out}"
