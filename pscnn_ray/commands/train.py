"""`pscnn train`: check all that a run is given, then follow the flowchart."""

from collections.abc import Iterable, Sequence

from pscnn_ray import files
from pscnn_ray.commands.inputs import open_images, warn_if_coarse
from pscnn_ray.config import Config
from pscnn_ray.errors import counted
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.paths import find_images, no_image_in
from pscnn_ray.imagery.survey import Survey, require_readable
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.labels.read import Labelled, Labels
from pscnn_ray.mapping.model import Model, load_model
from pscnn_ray.report.run import write_run_report
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import Console
from pscnn_ray.store.migrations import Version1
from pscnn_ray.store.output import Output
from pscnn_ray.training.prepare import new_run, prepare
from pscnn_ray.training.stages import run_stages

FEW_LABELS = 50
ONE_SIDED = 5


def train(
    labels: files.PathLike,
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
) -> Model:
    """Train a model from tiles marked "panels" or "none". The same call again resumes.

    The arguments are those of `pscnn train`, whose `--from` is the setting `start`.
    Bad input raises `InputError`.
    """
    options = ImageOptions(gsd=gsd, crs=crs, bands=bands, white=white)
    labels, paths, out = files.resolve(labels), files.resolve_all(unlabelled), files.resolve(out)
    config = config or Config()
    bare = files.resolve_all(empty)
    start = None if config.start == "scratch" else load_model(config.start)
    with Cluster(address, out, [labels, *paths, *bare]) as cluster:
        console = cluster.console
        labelled, everything, imagery = _read_inputs(
            cluster, labels, [*paths, *bare], options, config, strict
        )
        known = find_images(bare).keys()
        searched, without = imagery.among(imagery.stamps.keys() - known), imagery.among(known)
        run, answers = new_run(out, config, labelled), {row.tile: row.label for row in labelled}
        stages = run_stages(
            config,
            files.digest(
                (row.tile.id, row.tile.source.to_json(), row.label, row.content) for row in labelled
            ),
            searched.digest + without.digest,
            files.digest([start.card.checksums]) if start else "",
        )
        weights = [
            files.resolve(path) for path in (config.classifier.weights, config.opinion.weights) if path
        ]
        output = Output(
            out,
            "train",
            stages,
            [labels, *paths, *weights, *(start.files if start else ()), *everything.files],
            console.say,
        )
        with output.held(overwrite, Version1.of_run(answers, imagery.sources, everything.stamps)):
            _describe(console, labelled)
            warn_if_coarse(console, imagery.sources, run.gsd)
            console.warn_of_rejected(imagery.rejected)
            prepare(console, output, run, labelled, start)
            # These import torch, which bad input never waits for.
            from pscnn_ray.training.flowchart import flowchart
            from pscnn_ray.training.runner import Runner

            flowchart(Runner(cluster, output, run, strict), searched, without)
            output.discard(["pretrained"])
            if not output.done("report"):
                with output.making("report"), console.bar("Writing the report"):
                    write_run_report(run, output.done, console.warnings)
        console.say(f"The model is in {out}/model, and the report in {out}/report.html")
    return load_model(out)


def _read_inputs(
    cluster: Cluster,
    path: str,
    unlabelled: Sequence[str],
    options: ImageOptions,
    config: Config,
    strict: bool,
) -> tuple[list[Labelled], Survey, Survey]:
    """The labelled tiles, every image, and those to mine. They are one survey, with one white."""
    found, labels = find_images(unlabelled), Labels.read(path)
    named = [image for image, _, _ in labels.images]
    stamps = {image: found.get(image) or files.stamp(image) for image in named} | found
    everything = open_images(cluster, dict(sorted(stamps.items())), [*named, *unlabelled], options)
    imagery = everything.among(found)
    if unlabelled and not imagery.stamps:
        raise no_image_in(unlabelled[0])
    require_readable(imagery.rejected, strict or not imagery.readable)
    with cluster.console.bar("Reading the labelled tiles"):
        labelled, blank = labels.tiles(everything, imagery.sources, options.crs, config.point_tile_m)
    for note in everything.notes:
        cluster.console.warn(note)
    if blank:
        cluster.console.warn(
            f"left out {counted(len(blank), 'labelled tile')} with no data, first {blank[0]}"
        )
    whole = {row.tile.source.path for row in labelled if row.tile == Tile.whole(row.tile.source)}
    return labelled, everything, everything.among(found.keys() - whole)


def _describe(console: Console, labelled: Sequence[Labelled]) -> None:
    yes = sum(row.label for row in labelled)
    console.say(f"Labels: {yes:,} tiles with panels, {len(labelled) - yes:,} without")
    fewer, more = sorted([yes, len(labelled) - yes])
    if fewer < FEW_LABELS:
        console.warn(f"too few labels: only {fewer} of one kind, where a few hundred of each work well")
    if more > ONE_SIDED * fewer:
        console.warn(f"the labels are one-sided, {more:,} against {fewer:,}: add more of the rarer kind")
