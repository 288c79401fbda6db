"""`pscnn compare` scores a run beside the paper's baselines."""

from collections.abc import Iterable
from typing import Any

from pscnn_ray import files
from pscnn_ray.commands.evaluate import (
    SCORES,
    cases_of,
    extent,
    inputs_of,
    last_line,
    line,
    without_rejected,
)
from pscnn_ray.commands.map import make_map, survey_images
from pscnn_ray.config import Device, device_for
from pscnn_ray.evaluation.scored import BASELINES, BY_OTSU, UNETS, USES
from pscnn_ray.evaluation.scoring import score
from pscnn_ray.evaluation.unets import alone, cut_by_otsu
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.inventory.stages import map_stages
from pscnn_ray.mapping.model import load_model
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.report.scores import write_scores_report
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.store.migrations.folders import FormerRecipe
from pscnn_ray.store.output import Output
from pscnn_ray.store.run import Run
from pscnn_ray.store.stages import Stage, Stages
from pscnn_ray.store.versions import write_versioned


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
    device: Device = "auto",
) -> dict[str, Any]:
    """Score a run beside the baselines, as in the paper's Table 1.

    Args:
        run: The `out` of `train`.
        images: The imagery, given as for `map_images`.
        truth: Masks that are named like the images, or a vector file of polygons.
        out: The folder for the results.
        gsd: The side of a pixel in metres, for files with no georeference.
        crs: The coordinate system of files that have a position but don't name one.
        bands: The numbers of the red, green and blue bands, counted from 1.
        white: The value of white, in imagery on an unusual scale.
        strict: Whether an image that can't be read is an error. Otherwise it is left out.
        overwrite: Whether results that took long to make may be discarded, if they are out of date.
        address: The `host:port` of a Ray to join.
        device: "cpu" or "gpu" insists on one. "auto" uses a GPU if torch can.

    Returns:
        What `metrics.json` holds, with each method's scores under `methods`.
    """
    reading = ImageOptions(gsd=gsd, crs=crs, bands=bands, white=white)
    paths, truth, out = files.resolve_all(images), files.resolve(truth), files.resolve(out)
    trained = Run.open(files.resolve(run))
    models = {name: alone(load_model(trained / folder)) for name, folder in UNETS.items()}
    with Cluster(address, out, [trained.folder, truth, *paths], device_for(device)) as cluster:
        survey = survey_images(cluster, paths, reading, models["PS-CNNLC"], strict)
        cases, options = cases_of(survey, truth), MapOptions(probabilities=True)
        stages: Stages = {}
        for name, model in models.items():
            stages |= map_stages(survey, model, options, subfolder=f"methods/{name}/")
        stages["baselines"] = Stage(
            recipe=stages["methods/PS-CNNLC/masks"].recipe,
            files=[
                f"methods/{m}/{kind}/{c.name}.tif"
                for m in (*BASELINES, *BY_OTSU)
                for kind in ("masks", "probabilities")
                for c in cases
            ],
            scratch=["methods/DeepSolar/branch.safetensors"],
        )
        inputs = [
            *(f for model in models.values() for f in model.files),
            *inputs_of(survey, cases, truth),
        ]
        output = Output(out, "compare", stages | SCORES, inputs, cluster.console.say)
        with output.held(overwrite, FormerRecipe.of_map("compare", survey, None)):
            output.discard(SCORES)
            for name, model in models.items():
                summary = make_map(cluster, output, survey, model, options, strict, f"methods/{name}/")
                cases = without_rejected(cases, summary)
            if not output.done("baselines"):
                cluster.start()
                from pscnn_ray.evaluation.baseline_maps import map_baselines  # Imports torch.

                with output.making("baselines"):
                    map_baselines(cluster, trained, cases, f"{out}/methods")
                    cluster.each("Cutting by Otsu", cut_by_otsu, cases, f"{out}/methods")
            methods = {}
            for name in USES:
                methods[name] = score(cluster, f"{out}/methods/{name}", cases)
                cluster.console.say(f"{name + ':':17}{line(methods[name])}")
            scores = {name: own.total.scores() | {"uses": USES[name]} for name, own in methods.items()}
            metrics = {"methods": scores} | extent(cases, summary)
            with output.making("scores"):
                write_scores_report(f"{out}/report.html", methods, cases, summary)
                write_versioned(f"{out}/metrics.json", metrics)
        cluster.console.say(f"Compared: {last_line(metrics, out)}")
    return metrics
