"""This file knows the layout of a run's folder."""

from dataclasses import dataclass
from typing import Any, Self

from pscnn_ray import __version__, files
from pscnn_ray.config import Config
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.tiles import Tiling
from pscnn_ray.store.migrations.models import read_run
from pscnn_ray.store.versions import read_versioned, write_versioned

LABELLED_TILES = "labelled_tiles.parquet"
LAYER_MAPS = "classifier/maps.parquet"
TEACHER_WEIGHTS, TEACHER_CARD = "teacher.safetensors", "teacher.json"
# The user's tiles fill the first parts of each table, this many each. Mined ones fill the rest.
LABELS_A_PART = 256
# The verifier of the model that the run started from was fitted to this network's features.
LENT_FEATURES = "classifier/lent_features.int8.onnx"

# This is what a stage found. Its `line` says that in words.
Findings = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """A training run. `run / name` is the path of a file in its folder."""

    folder: str
    config: Config
    tiling: Tiling
    # A pixel of the labelled imagery is this many metres wide.
    gsd: float

    def __truediv__(self, name: str) -> str:
        return f"{self.folder}/{name}"

    def save(self, model_checksum: str | None = None) -> None:
        content = {"settings": self.config.model_dump(), "tile_side": self.tiling.side, "gsd": self.gsd}
        write_versioned(
            self / "run.json", content | {"pscnn_version": __version__, "model_checksum": model_checksum}
        )

    @classmethod
    def open(cls, folder: str) -> Self:
        if not files.exists(f"{folder}/run.json"):
            raise InputError(f"{folder}: is not a run (give the --out of `pscnn train`)")
        saved = read_run(f"{folder}/run.json")
        config = Config.model_validate(saved["settings"])
        return cls(folder, config, Tiling(config.resolution_m, saved["tile_side"]), saved["gsd"])

    def initial(self, name: str) -> str:
        """Return the path of a file that training starts from. It goes when the run is done."""
        return self / f"checkpoints/initial/{name}"

    def labels_after(self, round_number: int) -> str:
        """Return the folder of labels that a round of correction left. Round 0 has the first ones."""
        return self / (f"corrections/round-{round_number:03d}" if round_number else "pseudo_labels")

    def record(self, stage: str, findings: Findings) -> None:
        write_versioned(self / f"stages/{stage}.json", findings)

    def findings(self, stage: str) -> Findings:
        return read_versioned(self / f"stages/{stage}.json")
