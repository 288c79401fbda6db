"""Does correction help? python benchmarks/correction.py DATA GSD OUT [KEY=VALUE...]

DATA holds labels.csv, unlabelled/ and val/, at GSD metres a pixel. This trains `paper-small` into
OUT/run, as `pscnn train` would, and scores its U-Net on `val` as it goes. After the warm-up, a copy
trains for as many epochs with no correction. The figures go to OUT/curve.jsonl, and their plot to
OUT/curve.png.
"""

import copy
import json
import sys
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import yaml
from matplotlib.figure import Figure
from measure import read_split

from pscnn_ray import Config, train
from pscnn_ray.arrays import PANEL, resize, to_probabilities
from pscnn_ray.evaluation.scores import Tally
from pscnn_ray.method.correction import Decision, decide, foreground
from pscnn_ray.networks.devices import Batched
from pscnn_ray.store import tables
from pscnn_ray.training import flowchart
from pscnn_ray.training.segment import UNetTraining

SCORED_EVERY_EPOCHS = 10
WITH, WITHOUT = "with correction", "without"


class Observed(UNetTraining):
    """Looking changes no weight, and draws no random number."""

    def __init__(
        self, curve: Path, gsd: float, images: np.ndarray, masks: np.ndarray, *arguments: object
    ) -> None:
        super().__init__(*arguments)
        self.curve, self.gsd, self.arm = curve, gsd, WITHOUT
        self.images, self.masks = images, masks
        rows = [row for part in tables.parts(self.run.labels_after(0)) for row in tables.read(part)]
        self.tiles = self.run.tiling.read([tables.tile_of(row) for row in rows])
        self.label_areas = [int((tables.image_of(row) == PANEL).sum()) for row in rows]
        self.previous_areas = self.label_areas

    def checkpoint(self) -> None:
        self.observe()
        super().checkpoint()

    def observe(self) -> None:
        """The check of stability needs the areas of two epochs before, too."""
        if self.epoch % SCORED_EVERY_EPOCHS not in (0, SCORED_EVERY_EPOCHS - 2):
            return
        unet = Batched(self.average.module, self.rank.device)
        areas = [int(foreground(tile).sum()) for tile in to_probabilities(unet(self.tiles))]
        if self.epoch % SCORED_EVERY_EPOCHS == 0:
            decisions = Counter(
                decide(*three, self.run.tiling.side**2, self.run.config.correction)
                for three in zip(areas, self.label_areas, self.previous_areas, strict=True)
            )
            point = {
                "arm": self.arm,
                "steps": self.learner.steps,
                "passing": decisions[Decision.ACCEPT] / len(areas),
                "area_over_first_labels": sum(areas) / sum(self.label_areas),
            }
            with self.curve.open("a") as file:
                print(json.dumps(point | self.scores_on_val(unet)), file=file)
        self.previous_areas = areas

    def scores_on_val(self, unet: Batched) -> dict[str, float]:
        pixels, scale = self.images.shape[1], self.gsd / self.run.config.resolution_m
        side = round(pixels * scale)
        # The paper's scores are taken in tiles. As many as fit are laid over an image's middle.
        tile = round(self.run.tiling.side / scale)
        starts = range(pixels % tile // 2, pixels - tile + 1, tile)
        tiles = [np.s_[y : y + tile, x : x + tile] for y in starts for x in starts]
        tally = Tally()
        for image, truth in zip(self.images, self.masks, strict=True):
            (seen,) = to_probabilities(unet(resize(image, side, side)[None]))
            seen = resize(seen, *truth.shape)
            tally += Tally.of(seen > 127, seen, truth.view(np.uint8), self.gsd**2, tiles)
        scores = tally.scores()
        return scores["panel_tiles"] | {"iou": scores["whole_image"]["iou"]}

    def warm_up(self) -> None:
        super().warm_up()
        if self.epoch == self.settings.warmup_epochs:
            self.go_on_without_correction()
        self.arm = WITH

    def go_on_without_correction(self) -> None:
        """On a copy, so that the run itself takes up at the end of the warm-up."""
        control = copy.copy(self)
        parts = ("network", "average", "learner", "history", "look_alikes")
        vars(control).update(copy.deepcopy({name: getattr(self, name) for name in parts}))
        config = self.run.config
        off = config.correction.model_copy(update={"rule": "off"})
        control.run = replace(self.run, config=config.model_copy(update={"correction": off}))
        for round_number in range(1, self.settings.rounds + 2):
            control.train_two_epochs(round_number)
            control.observe()


def plot(curve: Path, picture: Path) -> None:
    points = {(p["arm"], p["steps"]): p for p in map(json.loads, curve.read_text().splitlines())}
    figure = Figure((10, 3), layout="constrained")
    titles = {
        "f": "Panel-tile F on val",
        "passing": "Share that passes the three checks",
        "area_over_first_labels": "Predicted area over the first labels'",
    }
    for axes, (name, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        for arm in (WITHOUT, WITH):
            own = sorted((steps, point[name]) for (its, steps), point in points.items() if its == arm)
            if arm == WITH:  # It branches off at the end of the warm-up.
                start = max(steps for its, steps in points if its == WITHOUT and steps < own[0][0])
                own.insert(0, (start, points[WITHOUT, start][name]))
            axes.plot(*zip(*own, strict=True), marker=".", label=arm)
        axes.set(title=title, xlabel="Steps")
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.savefig(picture, dpi=90)


def main(data: Path, gsd: float, out: Path, settings: list[str]) -> None:
    changes = {key: yaml.safe_load(value) for key, value in (word.split("=") for word in settings)}
    out.mkdir(parents=True, exist_ok=True)
    observed = partial(Observed, out / "curve.jsonl", gsd, *read_split(data / "val"))

    def learn_and_correct(*arguments: object) -> dict:
        with mock.patch("pscnn_ray.training.flowchart.UNetTraining", observed):
            # In a worker, whose own `learn_and_correct` is the package's.
            return flowchart.learn_and_correct(*arguments)

    with mock.patch.object(flowchart, "learn_and_correct", learn_and_correct):
        config = Config.preset("paper-small", changes)
        train(
            data / "labels.csv",
            data / "unlabelled",
            gsd=gsd,
            config=config,
            out=out / "run",
            overwrite=True,
        )
    plot(out / "curve.jsonl", out / "curve.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), float(sys.argv[2]), Path(sys.argv[3]).resolve(), sys.argv[4:])
