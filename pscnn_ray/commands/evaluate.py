"""`pscnn evaluate` scores a model against true panels."""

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
from pscnn_ray.store.migrations.folders import FormerRecipe
from pscnn_ray.store.model import READY
from pscnn_ray.store.output import Output
from pscnn_ray.store.stages import Stage
from pscnn_ray.store.versions import write_versioned

# Scores are made anew each time, so the truth is no part of any recipe.
SCORES = {"scores": Stage(recipe={}, files=["metrics.json", "report.html"])}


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
    """Map images as `map_images` does, and score the masks.

    Args:
        model: A model, its folder, or the run that holds it. By default it is the ready model.
        images: The imagery, given as for `map_images`.
        truth: Masks that are named like the images, or a vector file of polygons.
        out: The folder for the results.
        gsd: The side of a pixel in metres, for files with no georeference.
        crs: The coordinate system of files that have a position but don't name one.
        bands: The numbers of the red, green and blue bands, counted from 1.
        white: The value of white, in imagery on an unusual scale.
        precision: The networks' arithmetic. "auto" is the fastest that agreed with float32.
        strict: Whether an image that can't be read is an error. Otherwise it is left out.
        overwrite: Whether results that took long to make may be discarded, if they are out of date.
        address: The `host:port` of a Ray to join.
        device: "cpu" or "gpu" insists on one. "auto" uses a GPU if torch can.

    Returns:
        What `metrics.json` holds.
    """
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
    """Pair each readable image with its truth."""
    names = names_of(survey)
    return [Case(names[found.source.path], found) for found in match_truth(truth, survey.sources)]


def inputs_of(survey: Survey, cases: Sequence[Case], truth: str) -> list[str]:
    """List all the files that scoring reads, which must not be overwritten."""
    return [truth, *survey.files, *(case.truth.mask for case in cases if case.truth.mask)]


def without_rejected(cases: Sequence[Case], summary: dict[str, Any]) -> list[Case]:
    """Leave out the images that mapping couldn't read."""
    rejected = {entry["source"] for entry in summary["rejected_files"]}
    return [case for case in cases if case.truth.source.path not in rejected]


def extent(cases: Sequence[Case], summary: dict[str, Any]) -> dict[str, Any]:
    """Say how many images were scored, and whether they were synthetic."""
    return {"images": len(cases), "rejected": summary["rejected"], "synthetic": summary["synthetic"]}


def line(scored: Scored) -> str:
    """Put the main scores in one line."""
    scores = scored.total.scores()
    whole = scores["whole_image"]
    bias = "undefined" if whole["area_bias"] is None else f"{whole['area_bias']:+z.0%}"
    return (
        f"IoU {whole['iou']:.3f}, panel-tile F {scores['panel_tiles']['f']:.3f}, array F1 "
        f"{whole['array_f1']:.3f}, {whole['false_arrays_per_km2']:.0f} false arrays per km², "
        f"area bias {bias}"
    )


def last_line(metrics: dict[str, Any], out: str) -> str:
    """Say what was scored, and where the results are."""
    images = counted(metrics["images"], "synthetic image" if metrics["synthetic"] else "image")
    rejected = f", {metrics['rejected']:,} rejected" if metrics["rejected"] else ""
    return f"{images} scored{rejected}, in {out}"
