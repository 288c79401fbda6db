"""Scoring a model against true panels, alone or beside the paper's baselines."""

from collections.abc import Iterable, Sequence
from typing import Any

from pscnn_ray import files
from pscnn_ray.commands.map import ENTRIES, Survey, make_map, survey_images
from pscnn_ray.config import Precision
from pscnn_ray.evaluation.scored import Case, Scored
from pscnn_ray.evaluation.scoring import score
from pscnn_ray.evaluation.truth import match_truth
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.report.scores import write_scores_report
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import counted
from pscnn_ray.store.model import Model, load_model
from pscnn_ray.store.output import claim, write_versioned
from pscnn_ray.store.run import Run


def evaluate(
    *,
    model: files.PathLike | Model,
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
) -> dict[str, Any]:
    """Map images as `map_images` does, score the masks, and return what `metrics.json` holds."""
    reading = ImageOptions(gsd=gsd, crs=crs, bands=bands, white=white)
    options = MapOptions(precision=precision, probabilities=True)
    paths, truth, out = files.resolve_all(images), files.resolve(truth), files.resolve(out)
    model = model if isinstance(model, Model) else load_model(model)
    with Cluster(address, out, [model.folder, truth, *paths]) as cluster:
        survey = survey_images(cluster, paths, reading, model, strict)
        cases = _cases(survey, truth)
        # The truth is no part of the recipe: only the map is ever reused.
        recipe = {"command": "evaluate", "options": options.model_dump(), **survey.recipe(model)}
        with claim(out, recipe, [*ENTRIES, "metrics.json"], _inputs(survey, cases, truth), overwrite):
            files.remove(f"{out}/metrics.json")
            summary = make_map(cluster, survey, model, options, out, strict)
            cases = _without_rejected(cases, summary)
            scored = score(cluster, out, cases)
            metrics = scored.total.scores() | _extent(cases, summary)
            write_scores_report(f"{out}/report.html", {"Model": scored}, cases, summary)
            write_versioned(f"{out}/metrics.json", metrics)
        cluster.console.say(f"{_line(scored)}; {_last_line(metrics, out)}")
    return metrics


def compare(
    *,
    run: files.PathLike,
    images: files.PathLike | Iterable[files.PathLike],
    truth: files.PathLike,
    out: files.PathLike,
    gsd: float | None = None,
    crs: str | None = None,
    bands: tuple[int, int, int] | None = None,
    white: float | None = None,
    strict: bool = False,
    overwrite: bool = False,
    address: str | None = None,
) -> dict[str, Any]:
    """Rebuild the paper's Table 1 from a run, and return what `metrics.json` holds."""
    reading = ImageOptions(gsd=gsd, crs=crs, bands=bands, white=white)
    paths, truth, out = files.resolve_all(images), files.resolve(truth), files.resolve(out)
    trained = Run.open(files.resolve(run))
    models = {
        "PS-CNNLC": load_model(trained.folder),
        "PS-CNN": load_model(trained / "model_before_correction"),
    }
    with Cluster(address, out, [trained.folder, truth, *paths]) as cluster:
        survey = survey_images(cluster, paths, reading, models["PS-CNNLC"], strict)
        cases = _cases(survey, truth)
        recipe = {"command": "compare", **survey.recipe(models["PS-CNNLC"])}
        entries = ["metrics.json", "report.html", "methods"]
        with claim(out, recipe, entries, _inputs(survey, cases, truth), overwrite):
            files.remove(f"{out}/metrics.json")
            cluster.start()
            from pscnn_ray.evaluation.baseline_maps import BASELINES, map_baselines  # Imports torch.

            for name, model in models.items():
                folder = f"{out}/methods/{name}"
                summary = make_map(
                    cluster, survey, model, MapOptions(probabilities=True), folder, strict
                )
                cases = _without_rejected(cases, summary)
            map_baselines(cluster, trained, cases, f"{out}/methods")
            methods = {}
            for name in (*BASELINES, *reversed(models)):
                methods[name] = score(cluster, f"{out}/methods/{name}", cases)
                cluster.console.say(f"{name + ':':12}{_line(methods[name])}")
            metrics = {"methods": {n: s.total.scores() for n, s in methods.items()}} | _extent(
                cases, summary
            )
            write_scores_report(f"{out}/report.html", methods, cases, summary)
            write_versioned(f"{out}/metrics.json", metrics)
        cluster.console.say(f"Compared: {_last_line(metrics, out)}")
    return metrics


def _cases(survey: Survey, truth: str) -> list[Case]:
    names = survey.names
    return [Case(names[found.source], found) for found in match_truth(truth, list(names))]


def _inputs(survey: Survey, cases: Sequence[Case], truth: str) -> list[str]:
    return [truth, *survey.stamps, *(case.truth.mask for case in cases if case.truth.mask)]


def _without_rejected(cases: Sequence[Case], summary: dict[str, Any]) -> list[Case]:
    rejected = {entry["source"] for entry in summary["rejected_files"]}
    return [case for case in cases if case.truth.source.path not in rejected]


def _extent(cases: Sequence[Case], summary: dict[str, Any]) -> dict[str, Any]:
    return {"images": len(cases), "rejected": summary["rejected"], "synthetic": summary["synthetic"]}


def _line(scored: Scored) -> str:
    scores = scored.total.scores()
    whole = scores["whole_image"]
    bias = "undefined" if whole["area_bias"] is None else f"{whole['area_bias']:+.0%}"
    return (
        f"IoU {whole['iou']:.3f}, panel-tile F {scores['panel_tiles']['f']:.3f}, array F1 "
        f"{whole['array_f1']:.3f}, {whole['false_arrays_per_km2']:.0f} false arrays per km², "
        f"area bias {bias}"
    )


def _last_line(metrics: dict[str, Any], out: str) -> str:
    images = counted(metrics["images"], "synthetic image" if metrics["synthetic"] else "image")
    rejected = f", {metrics['rejected']:,} rejected" if metrics["rejected"] else ""
    return f"{images} scored{rejected}, in {out}"
