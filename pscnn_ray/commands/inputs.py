"""A command's images are opened here, and the user is told what is odd about them."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from more_itertools import chunked

from pscnn_ray import files
from pscnn_ray.errors import InputError, counted
from pscnn_ray.imagery.gdal import UnreadableError
from pscnn_ray.imagery.inspection import Inspection, inspect
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.paths import is_image
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import Console
from pscnn_ray.runtime.prefetch import read_ahead

log = logging.getLogger(__name__)

FILES_PER_TASK = 64
FILES_WITHOUT_RAY = 4096
REMOTE_FILES_WITHOUT_RAY = 256
Result = TypeVar("Result")
MUCH_COARSER = 1.5


def open_images(
    cluster: Cluster,
    stamps: Mapping[str, str],
    named: Sequence[str],
    options: ImageOptions,
    assumed_gsd: float | None = None,
    known: dict[str, Inspection] | None = None,
) -> Survey:
    """Look at each file, and return their survey.

    A file that is `named` must be imagery, but one that only lies in a folder may be something else.
    Those that are `known` are not opened, and the others are added to them.
    """
    wanted, known = set(named), {} if known is None else known
    todo = [path for path in stamps if path not in known]
    inspected = by_file(cluster, "Opening images", _inspect, todo, todo, options, assumed_gsd)
    found = dict(known) | dict(zip(todo, inspected, strict=True))
    known |= {path: seen for path, seen in found.items() if isinstance(seen, Inspection)}
    return Survey.of(stamps, {p: found[p] for p in stamps if p in wanted or not _is_stray(p, found[p])})


def by_file(
    cluster: Cluster,
    title: str,
    function: Callable[..., Result],
    paths: Sequence[str],
    items: Sequence[Any],
    *shared: Any,
) -> list[Result]:
    """Return `function(item, *shared)` for each file's item.

    Remote ones mostly wait, so they overlap.
    """
    remote = sum(not files.is_local(path) for path in paths)
    if len(paths) > FILES_WITHOUT_RAY or remote > REMOTE_FILES_WITHOUT_RAY:
        cluster.start()
    results: list[Result] = []
    with cluster.console.bar(title) as update:
        for some in cluster.tasks(
            _each, chunked(items, FILES_PER_TASK), 16 if remote else 1, function, *shared
        ):
            results += some
            update(len(results) / len(items))
    return results


def _each(
    items: Sequence[Any], threads: int, function: Callable[..., Result], *shared: Any
) -> list[Result]:
    return list(read_ahead(lambda item: function(item, *shared), items, threads))


def _inspect(path: str, options: ImageOptions, assumed_gsd: float | None) -> Inspection | InputError:
    try:
        seen = inspect(path, options, assumed_gsd)
    except InputError as error:
        return error.with_traceback(None)
    log.debug("Opened %s", seen.source)
    return seen


def _is_stray(path: str, seen: Inspection | InputError) -> bool:
    if not isinstance(seen, UnreadableError) or is_image(path):
        return False
    from pscnn_ray.vectors.features import holds_only_vectors  # It loads a second GDAL.

    return not path.lower().endswith(".gpkg") or holds_only_vectors(path)


def warn_if_coarse(console: Console, sources: Sequence[Source], reference_m: float) -> None:
    """Warn of files whose pixels are much larger than those of the training imagery."""
    if coarse := [source for source in sources if max(source.pixel_m) > MUCH_COARSER * reference_m]:
        console.warn(
            f"{coarse[0].path} is much coarser than the training imagery "
            f"({max(coarse[0].pixel_m):.2g} m against {reference_m:.2g} m a pixel; "
            f"{counted(len(coarse), 'such file')}): small arrays will be missed"
        )
