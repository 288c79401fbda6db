"""The flowchart starts from the run's settings, its tiles and the pretrained weights."""

import statistics
from collections.abc import Sequence

from pscnn_ray.arrays import round_up
from pscnn_ray.config import Config
from pscnn_ray.imagery.tiles import Tiling
from pscnn_ray.labels.read import Labelled
from pscnn_ray.labels.split import split
from pscnn_ray.mapping.model import Model
from pscnn_ray.runtime.console import Console
from pscnn_ray.store import tables
from pscnn_ray.store.model import UNET
from pscnn_ray.store.output import Output
from pscnn_ray.store.run import LABELLED_TILES, Run
from pscnn_ray.store.versions import read_versioned

MIN_TILE_PIXELS = 32


def new_run(out: str, config: Config, labelled: Sequence[Labelled]) -> Run:
    """Describe a run whose tiles are as large as the largest that the user labelled."""
    # Sizes that differ by a map projection's scale are the same size.
    side = round_up(0.98 * max(row.tile.side_m for row in labelled) / config.resolution_m)
    gsd = statistics.median(max(row.tile.source.pixel_m) for row in labelled)
    return Run(out, config, Tiling(config.resolution_m, max(side, MIN_TILE_PIXELS)), gsd)


def name_the_model(output: Output, run: Run, model: Model) -> None:
    """Fill in the model's checksum in `run.json`, which is written before there is a model."""
    if read_versioned(run / "run.json").get("model_checksum", model.checksum) != model.checksum:
        with output.making("settings"):
            run.save(model.checksum)


def prepare(
    console: Console, output: Output, run: Run, labelled: Sequence[Labelled], start: Model | None
) -> None:
    """Write the settings, the labelled tiles and the pretrained weights, unless they are there."""
    config = run.config
    if not output.done("settings"):
        with output.making("settings"):
            run.save()
    if not output.done("labels"):
        rows = [
            tables.tile_row(
                row.tile,
                label=row.label,
                held_out=held_out,
                unused=unused,
                outline=row.outline,
                kwp=row.kwp,
            )
            for row, held_out, unused in zip(
                labelled, *split(labelled, config.holdout, config.seed), strict=True
            )
        ]
        with output.making("labels"):
            tables.write(run / LABELLED_TILES, rows, tables.LABELLED_TILES)
    wanted = {
        "classifier": True,
        "patch_classifier": config.opinion.weights,
        "mining": True,
        UNET: True,
        "proposal": config.screen.steps,
        "verifier": config.verifier.recall or (start and start.card.lends_verifier_to(config)),
    }
    if not output.done("pretrained") and not all(output.done(name) for name in wanted if wanted[name]):
        # Into the run, so that workers need neither the user's disk nor the internet.
        with output.making("pretrained"), console.bar("Fetching the pretrained weights"):
            from pscnn_ray.training.start import fetch_initial  # Imports torch.

            fetch_initial(console, run, start)
