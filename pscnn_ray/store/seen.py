"""A run remembers what it found in its labelled files on S3, so that resuming it reads none again."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from pscnn_ray import files
from pscnn_ray.imagery.brightness import Brightness
from pscnn_ray.imagery.colour import Hues
from pscnn_ray.imagery.inspection import Inspection
from pscnn_ray.imagery.source import Source
from pscnn_ray.store.versions import read_versioned, write_versioned

SEEN = "checkpoints/seen.json"


@dataclass
class Seen:
    """What a run has seen of its labelled files."""

    # This is a digest of the files' folders and of how they are read. If it changes, all is forgotten.
    digest: str
    inspections: dict[str, Inspection] = field(default_factory=dict)
    contents: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: str, digest: str) -> Self:
        path = f"{folder}/{SEEN}"
        stored = read_versioned(path) if files.exists(path) else {}
        if stored.get("digest") != digest:
            return cls(digest)
        return cls(
            digest,
            {path: _inspection(*x) for path, x in stored["inspections"].items()},
            stored["contents"],
        )

    def write(self, folder: str) -> None:
        inspections = {path: _stored(seen) for path, seen in self.inspections.items()}
        write_versioned(
            f"{folder}/{SEEN}",
            {"digest": self.digest, "inspections": inspections, "contents": self.contents},
        )


def _stored(seen: Inspection) -> list[Any]:
    brightness = seen.brightness and [seen.brightness.quantiles.tolist(), seen.brightness.pixels]
    return [seen.source.to_json(), brightness, seen.hues, seen.nodata, seen.notes]


def _inspection(source: str, brightness: Any, hues: Any, nodata: str, notes: list[str]) -> Inspection:
    brightness = brightness and Brightness(np.array(brightness[0], np.float32), brightness[1])
    return Inspection(
        Source.from_json(source), brightness, hues and Hues(*hues), None, {}, nodata, notes
    )
