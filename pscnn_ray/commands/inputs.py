"""Finding out what a command's images are, and which can't be read."""

from collections.abc import Sequence
from dataclasses import dataclass

from more_itertools import chunked

from pscnn_ray.errors import InputError
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.source import Source, inspect
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import Console, counted

FILES_PER_TASK = 256
FILES_WITHOUT_RAY = 4096
MUCH_COARSER = 1.5
MESSAGES_SHOWN = 10


@dataclass(frozen=True)
class Inputs:
    sources: list[Source]
    rejected: dict[str, str]
    """The message for each file that can't be read."""

    def require_readable(self, strict: bool) -> None:
        if self.rejected and (strict or not self.sources):
            first, others = next(iter(self.rejected.values())), len(self.rejected) - 1
            raise InputError(
                first + (f"; {counted(others, 'other file')} can't be read" if others else "")
            )


def _inspect_all(paths: Sequence[str], options: ImageOptions, assumed_gsd: float | None) -> Inputs:
    found = Inputs([], {})
    for path in paths:
        try:
            found.sources.append(inspect(path, options, assumed_gsd))
        except InputError as error:
            found.rejected[path] = str(error)
    return found


def inspect_images(
    cluster: Cluster, paths: Sequence[str], options: ImageOptions, assumed_gsd: float | None = None
) -> Inputs:
    if len(paths) > FILES_WITHOUT_RAY:
        cluster.start()
    chunks = list(chunked(paths, FILES_PER_TASK))
    inputs = Inputs([], {})
    with cluster.console.bar("Opening images") as update:
        for done, found in enumerate(cluster.tasks(_inspect_all, chunks, options, assumed_gsd), 1):
            inputs.sources.extend(found.sources)
            inputs.rejected.update(found.rejected)
            update(done / len(chunks))
    return inputs


def warn_if_coarse(console: Console, sources: Sequence[Source], reference_m: float) -> None:
    if coarse := [source for source in sources if max(source.pixel_m) > MUCH_COARSER * reference_m]:
        console.warn(
            f"{coarse[0].path} is much coarser than the training imagery "
            f"({max(coarse[0].pixel_m):.2g} m against {reference_m:.2g} m a pixel; "
            f"{counted(len(coarse), 'such file')}): small arrays will be missed"
        )


def warn_of_rejected(console: Console, rejected: dict[str, str]) -> None:
    for message in list(rejected.values())[:MESSAGES_SHOWN]:
        console.warn(f"left out {message}")
    if len(rejected) > MESSAGES_SHOWN:
        console.warn(f"left out {counted(len(rejected) - MESSAGES_SHOWN, 'more file')}")
