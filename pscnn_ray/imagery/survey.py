"""A survey is all of a command's images: which can be read, and what they must have in common."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pscnn_ray import files
from pscnn_ray.errors import InputError, counted
from pscnn_ray.imagery.boundary import Boundary
from pscnn_ray.imagery.brightness import whites_of
from pscnn_ray.imagery.colour import Hues
from pscnn_ray.imagery.inspection import Inspection
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import Covered, area

# Less ground than this may be one red field or court, so smaller files' colours are judged together.
SCENE_M2 = 20_000
# Together they must hold more than this.
ROOF_M2 = 2000


@dataclass(frozen=True)
class Survey:
    """The images of one command, by their paths."""

    # Every image has a stamp here, whether it can be read or not.
    stamps: dict[str, str]
    readable: dict[str, Inspection]
    # This has the message for each that can't be read.
    rejected: dict[str, str]
    # Only the ground inside this counts.
    boundary: Boundary | None = None

    @classmethod
    def of(cls, stamps: Mapping[str, str], found: Mapping[str, Inspection | InputError]) -> "Survey":
        """Settle what the files have in common. Those that are in `stamps` alone are no imagery."""
        readable = {path: seen for path, seen in found.items() if isinstance(seen, Inspection)}
        rejected = {files.printable(p): str(error) for p, error in found.items() if p not in readable}
        for path in _unnatural(readable):
            del readable[path]
            rejected[path] = (
                f"{path}: its colours are unlike a natural scene's, as if infrared were red (give red, "
                "green and blue with --bands; if they are right as they are, --bands 1,2,3)"
            )
        unscaled = {path: seen.brightness for path, seen in readable.items() if seen.brightness}
        for path, white in zip(unscaled, whites_of(list(unscaled.values())), strict=True):
            readable[path] = replace(readable[path], source=replace(readable[path].source, white=white))
        return cls({files.printable(path): stamps[path] for path in found}, readable, rejected)

    def among(self, paths: Collection[str]) -> "Survey":
        """Return the survey of only these files."""
        wanted = set(map(files.printable, paths))
        return Survey(
            {path: stamp for path, stamp in self.stamps.items() if path in wanted},
            {path: seen for path, seen in self.readable.items() if path in wanted},
            {path: why for path, why in self.rejected.items() if path in wanted},
        )

    def within(self, boundary: Boundary) -> "Survey":
        """Leave out the files and the blocks outside a boundary. Each must have a georeference."""
        readable = {
            path: replace(seen, covered=windows)
            for path, seen in self.readable.items()
            if (windows := boundary.windows(seen.source, seen.covered))
        }
        stamps = {
            path: s for path, s in self.stamps.items() if path in readable or path in self.rejected
        }
        return Survey(stamps, readable, self.rejected, boundary)

    @property
    def sources(self) -> list[Source]:
        return [seen.source for seen in self.readable.values()]

    def covered(self, source: Source) -> Covered:
        return self.readable[source.path].covered

    @property
    def files(self) -> list[str]:
        """The paths of all that is read."""
        return [*self.stamps, *(name for seen in self.readable.values() for name in seen.drawn_from)]

    @property
    def digest(self) -> str:
        """A digest of the readable files. It goes by their stamps, as reading them would take hours."""
        each = [
            (seen.source.to_json(), self.stamps[path], seen.drawn_from, seen.nodata)
            for path, seen in self.readable.items()
        ]
        return files.digest([*each, self.boundary.outline.wkb] if self.boundary else each)

    @property
    def white(self) -> float:
        """The value of white in most of the files that are scaled at all."""
        scales = Counter(source.white for source in self.sources if source.white != 255)
        return scales.most_common(1)[0][0] if scales else 255.0

    @property
    def notes(self) -> list[str]:
        """What is odd about the files. Each note comes once, with the first file that it is true of."""
        paths, usual = defaultdict(list), self.white
        for path, seen in self.readable.items():
            for note in seen.notes:
                paths[note].append(path)
            if seen.brightness and (own := seen.source.white) != usual:
                note = f"is on another scale than the rest: its white is {own:g}, not {usual:g}"
                paths[note].append(path)
        return [
            f"{first}: {note}" + (f" (likewise {counted(len(others), 'other file')})" if others else "")
            for note, (first, *others) in paths.items()
        ]


def require_readable(rejected: Mapping[str, str], strict: bool) -> None:
    """If `strict`, refuse to go on without the files that were rejected."""
    if rejected and strict:
        first, others = next(iter(rejected.values())), len(rejected) - 1
        raise InputError(first + (f"; {counted(others, 'other file')} can't be read" if others else ""))


def _unnatural(readable: Mapping[str, Inspection]) -> list[str]:
    """List the files whose colours look as if infrared were red."""
    hues = {path: seen.hues for path, seen in readable.items() if seen.hues}
    sources = {path: readable[path].source for path in hues}
    ground_m2 = {path: area(own.grid.window) * np.prod(own.pixel_m) for path, own in sources.items()}
    small = [path for path in hues if ground_m2[path] < SCENE_M2]
    together = Hues(0, 0)
    weights = [ground_m2[path] for path in small]
    if sum(weights) >= ROOF_M2:
        together = Hues(*np.average([hues[path] for path in small], 0, weights))
    return [
        p for p, own in hues.items() if not (together if ground_m2[p] < SCENE_M2 else own).are_natural
    ]
