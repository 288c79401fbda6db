"""Opening a command's images, and telling the user what is odd about them."""

from collections.abc import Mapping, Sequence

from more_itertools import chunked

from pscnn_ray.errors import InputError, counted
from pscnn_ray.imagery.gdal import UnreadableError
from pscnn_ray.imagery.inspection import Inspection, inspect
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.paths import is_image
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import Console

FILES_PER_TASK = 64
FILES_WITHOUT_RAY = 4096
MUCH_COARSER = 1.5


def open_images(
    cluster: Cluster,
    stamps: Mapping[str, str],
    named: Sequence[str],
    options: ImageOptions,
    assumed_gsd: float | None = None,
) -> Survey:
    """A file that is `named` must be imagery. One that only lies in a folder may be something else."""
    if len(stamps) > FILES_WITHOUT_RAY:
        cluster.start()
    chunks, wanted = list(chunked(stamps, FILES_PER_TASK)), set(named)
    found: dict[str, Inspection | InputError] = {}
    with cluster.console.bar("Opening images") as update:
        for done, some in enumerate(cluster.tasks(_inspect_all, chunks, options, assumed_gsd), 1):
            found |= {
                path: seen for path, seen in some.items() if path in wanted or not _is_stray(path, seen)
            }
            update(done / len(chunks))
    return Survey.of(stamps, found)


def _inspect_all(
    paths: Sequence[str], options: ImageOptions, assumed_gsd: float | None
) -> dict[str, Inspection | InputError]:
    found: dict[str, Inspection | InputError] = {}
    for path in paths:
        try:
            found[path] = inspect(path, options, assumed_gsd)
        except InputError as error:
            found[path] = error.with_traceback(None)
    return found


def _is_stray(path: str, seen: Inspection | InputError) -> bool:
    if not isinstance(seen, UnreadableError) or is_image(path):
        return False
    from pscnn_ray.imagery.vectors import holds_only_vectors  # It loads a second GDAL.

    return not path.lower().endswith(".gpkg") or holds_only_vectors(path)


def warn_if_coarse(console: Console, sources: Sequence[Source], reference_m: float) -> None:
    if coarse := [source for source in sources if max(source.pixel_m) > MUCH_COARSER * reference_m]:
        console.warn(
            f"{coarse[0].path} is much coarser than the training imagery "
            f"({max(coarse[0].pixel_m):.2g} m against {reference_m:.2g} m a pixel; "
            f"{counted(len(coarse), 'such file')}): small arrays will be missed"
        )
