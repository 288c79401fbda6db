"""A folder of masks is kept here with the scores that they earned."""

from dataclasses import dataclass, field
from typing import NamedTuple

from pscnn_ray.arrays import Array
from pscnn_ray.evaluation.scores import Counts, Tally
from pscnn_ray.evaluation.truth import Truth
from pscnn_ray.imagery.gdal import opened

BASELINES = ("DeepSolar", "HWSL-style", "GradCAM4", "GradCAM5")
UNETS = {"PS-CNN": "model_before_correction", "PS-CNNLC": "model"}
BY_OTSU = {f"{name} (Otsu)": name for name in UNETS}
# These are the rows of Table 1. None has a proposal network, a verifier, or a cut on size or confidence.
USES = {
    "DeepSolar": "The classifier, and a branch on it",
    "HWSL-style": "The classifier's gradients, cut by Otsu",
    "GradCAM4": "The classifier's fourth stage, cut by Otsu",
    "GradCAM5": "The classifier's fifth stage, cut by Otsu",
    "PS-CNN": "The U-Net alone, before any correction",
    "PS-CNNLC": "The U-Net alone, after the corrections",
    **dict.fromkeys(BY_OTSU, "The same, cut by Otsu in every tile"),
}


class Case(NamedTuple):
    """An image to score, with the name of its mask."""

    name: str
    truth: Truth


@dataclass
class Scored:
    """One method's results."""

    # The folder holds `masks` and `probabilities`.
    folder: str
    total: Tally = field(default_factory=Tally)
    # These count the pixels of each image.
    counts: dict[str, Counts] = field(default_factory=dict)

    def raster(self, kind: str, name: str) -> Array:
        with opened(f"{self.folder}/{kind}/{name}.tif") as dataset:
            values: Array = dataset.read(1)
        return values
