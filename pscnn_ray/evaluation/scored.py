"""A folder of masks with the scores that they earned."""

from dataclasses import dataclass, field
from typing import NamedTuple

from pscnn_ray.arrays import Array
from pscnn_ray.evaluation.scores import Counts, Tally
from pscnn_ray.evaluation.truth import Truth
from pscnn_ray.imagery.gdal import opened

BASELINES = ("DeepSolar", "HWSL-style", "GradCAM4", "GradCAM5")


class Case(NamedTuple):
    name: str
    truth: Truth


@dataclass
class Scored:
    """One method's results."""

    folder: str
    """It holds `masks` and `probabilities`."""
    total: Tally = field(default_factory=Tally)
    counts: dict[str, Counts] = field(default_factory=dict)
    """The pixels of each image."""

    def raster(self, kind: str, name: str) -> Array:
        with opened(f"{self.folder}/{kind}/{name}.tif") as dataset:
            values: Array = dataset.read(1)
        return values
