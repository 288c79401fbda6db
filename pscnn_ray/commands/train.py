"""`pscnn train` checks all that a run is given, and then follows the flowchart."""

from collections.abc import Iterable, Sequence

from pscnn_ray import files
from pscnn_ray.commands.inputs import warn_if_coarse
from pscnn_ray.commands.labels import read_inputs
from pscnn_ray.config import Config, Device, device_for
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.paths import find_images
from pscnn_ray.labels.read import Labelled
from pscnn_ray.mapping.model import Model, load_model
from pscnn_ray.report.run import write_run_report
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import Console
from pscnn_ray.store.migrations.folders import FormerRecipe
from pscnn_ray.store.output import Output
from pscnn_ray.store.seen import SEEN
from pscnn_ray.store.stages import Stage
from pscnn_ray.training.prepare import name_the_model, new_run, prepare
from pscnn_ray.training.stages import run_stages

FEW_LABELS = 50
ONE_SIDED = 5


def train(
    labels: files.PathLike | Iterable[files.PathLike],
    unlabelled: files.PathLike | Iterable[files.PathLike] = (),
    *,
    out: files.PathLike,
    config: Config | None = None,
    empty: files.PathLike | Iterable[files.PathLike] = (),
    gsd: float | None = None,
    crs: str | None = None,
    bands: tuple[int, int, int] | None = None,
    white: float | None = None,
    strict: bool = False,
    overwrite: bool = False,
    address: str | None = None,
    device: Device = "auto",
) -> Model:
    """Train a model from tiles marked "panels" or "none". The same call again resumes.

    Args:
        labels: A reviewed map, a table, a folder of tiles or a vector file, or a list of those.
        unlabelled: The imagery in which to look for more tiles, given as for `map_images`.
        out: The folder for the run.
        config: The settings, from `Config.preset`. The flag `--from` is the setting `start`.
        empty: Imagery that is known to have no panels.
        gsd: The side of a pixel in metres, for files with no georeference.
        crs: The coordinate system of files that have a position but don't name one.
        bands: The numbers of the red, green and blue bands, counted from 1.
        white: The value of white, in imagery on an unusual scale.
        strict: Whether an image that can't be read is an error. Otherwise it is left out.
        overwrite: Whether results that took long to make may be discarded, if they are out of date.
        address: The `host:port` of a Ray to join.
        device: "cpu" or "gpu" insists on one. "auto" uses a GPU if torch can.

    Returns:
        The model.
    """
    options = ImageOptions(gsd=gsd, crs=crs, bands=bands, white=white)
    given = list(dict.fromkeys(map(files.resolve, files.listed(labels))))
    paths, out = files.resolve_all(unlabelled), files.resolve(out)
    config = config or Config()
    bare = files.resolve_all(empty)
    start = None if config.start == "scratch" else load_model(config.start)
    with Cluster(address, out, [*paths, *bare], device_for(device)) as cluster:
        console = cluster.console
        labelled, everything, imagery, seen = read_inputs(
            cluster, given, [*paths, *bare], options, config.point_tile_m, strict, out
        )
        cluster.will_read(row.tile.source.path for row in labelled)
        known = find_images(bare).keys()
        searched, without = imagery.among(imagery.stamps.keys() - known), imagery.among(known)
        run, answers = new_run(out, config, labelled), {row.tile: row.label for row in labelled}
        stages = run_stages(
            config,
            files.digest(
                (row.tile.id, row.tile.source.to_json(), row.label, row.content, row.outline)
                + ((row.kwp,) if row.kwp else ())
                for row in labelled
            ),
            searched.digest + without.digest,
            files.digest([start.card.checksums]) if start else "",
        )
        stages["seen"] = Stage(recipe={"seen": seen.digest}, files=[SEEN])
        weights = [
            files.resolve(path) for path in (config.classifier.weights, config.opinion.weights) if path
        ]
        output = Output(
            out,
            "train",
            stages,
            [*given, *paths, *weights, *(start.files if start else ()), *everything.files],
            console.say,
        )
        with output.held(overwrite, FormerRecipe.of_run(answers, imagery.sources, everything.stamps)):
            if seen.inspections and not output.done("seen"):
                with output.making("seen"):
                    seen.write(out)
            _describe(console, labelled)
            warn_if_coarse(console, imagery.sources, run.gsd)
            console.warn_of_rejected(imagery.rejected)
            prepare(console, output, run, labelled, start)
            # These import torch, which bad input never waits for.
            from pscnn_ray.training.flowchart import flowchart
            from pscnn_ray.training.runner import Runner

            flowchart(Runner(cluster, output, run, strict), searched, without, start)
            output.discard(["pretrained"])
            name_the_model(output, run, load_model(out))
            if not output.done("report"):
                with output.making("report"), console.bar("Writing the report"):
                    write_run_report(run, output.done, console.warnings)
        console.say(f"The model is in {out}/model, and the report in {out}/report.html")
    return load_model(out)


def _describe(console: Console, labelled: Sequence[Labelled]) -> None:
    yes = sum(row.label for row in labelled)
    console.say(f"Labels: {yes:,} tiles with panels, {len(labelled) - yes:,} without")
    fewer, more = sorted([yes, len(labelled) - yes])
    if fewer < FEW_LABELS:
        console.warn(f"too few labels: only {fewer} of one kind, where a few hundred of each work well")
    if more > ONE_SIDED * fewer:
        console.warn(f"the labels are one-sided, {more:,} against {fewer:,}: add more of the rarer kind")
