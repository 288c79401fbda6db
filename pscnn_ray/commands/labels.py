"""All that `--labels` names is read here, with the imagery that it lies on."""

from collections.abc import Sequence
from functools import partial

from more_itertools import map_reduce

from pscnn_ray import files
from pscnn_ray.commands.inputs import by_file, open_images
from pscnn_ray.errors import counted
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.paths import OUTPUT_MARKER, find_images, no_image_in
from pscnn_ray.imagery.survey import Survey, require_readable
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.inventory.finished import FinishedMap
from pscnn_ray.inventory.results import as_corrected
from pscnn_ray.labels.cutting import Marked, tiles_elsewhere
from pscnn_ray.labels.read import Labelled, Labels, contents_of, labelled_tiles
from pscnn_ray.review.labels import tiles_of_corrections
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.store.migrations.maps import require_candidates
from pscnn_ray.store.output import recorded
from pscnn_ray.store.seen import Seen


def read_inputs(
    cluster: Cluster,
    paths: Sequence[str],
    unlabelled: Sequence[str],
    options: ImageOptions,
    tile_m: float,
    strict: bool,
    out: str,
) -> tuple[list[Labelled], Survey, Survey, Seen]:
    """Return the labelled tiles, every image, those to mine, and what was seen of them on S3.

    All images are one survey, with one white.
    """
    console, found = cluster.console, find_images(unlabelled)
    reviewed = [
        path for path in paths if files.exists(f"{path}/{OUTPUT_MARKER}") and recorded(path)[0] == "map"
    ]
    given = [Labels.read(path) for path in paths if path not in reviewed]
    named = [image.path for labels in given for image in labels.images]
    beside = files.stamps_beside(named)
    stamps = {path: beside[path] for path in named} | found
    seen = Seen.read(out, files.digest([sorted(beside.items()), options]))
    known = dict(seen.inspections)
    everything = open_images(
        cluster, dict(sorted(stamps.items())), [*named, *unlabelled], options, known=known
    )
    # A file that draws on others could change unseen.
    lasting = (path for path in named if files.is_remote(path) and path in known)
    seen.inspections = {
        p: known[p] for p in lasting if not known[p].drawn_from and known[p].covered is None
    }
    imagery = everything.among(found)
    if unlabelled and not imagery.stamps:
        raise no_image_in(unlabelled[0])
    require_readable(imagery.rejected, strict or not imagery.readable)

    marked: list[Marked] = []
    rasters, bare = imagery.sources, not any(labels.images for labels in given)
    with console.bar("Reading the labels"):
        for labels in given:
            rows, off = labels.marked(everything, rasters, options.crs, tile_m)
            marked += rows
            if off:
                console.warn(f"{labels.path}: left out {counted(off, 'place')} on none of the imagery")
        for finished in map(FinishedMap.open, reviewed):
            require_candidates(finished.stored)
            finished.require_imagery()
            marked += tiles_of_corrections(as_corrected(finished, console), tile_m)
            rasters = rasters or finished.about.sources
        if bare and all(row.label for row in marked):
            none = tiles_elsewhere(marked, rasters, tile_m)
            marked += none
            console.warn(
                f'all labels are "panels", so {counted(len(none), "random tile")} count as "none"'
            )
    labelled, blank = labelled_tiles(" and ".join(paths), marked, partial(_contents, cluster, seen))
    for note in everything.notes:
        console.warn(note)
    if blank:
        console.warn(f"left out {counted(len(blank), 'labelled tile')} with no data, first {blank[0]}")
    whole = {row.tile.source.path for row in labelled if row.tile == Tile.whole(row.tile.source)}
    whole.update(named)
    return labelled, everything, everything.among(found.keys() - whole), seen


def _contents(cluster: Cluster, seen: Seen, tiles: Sequence[Tile]) -> dict[str, str]:
    todo = map_reduce(
        (tile for tile in tiles if tile.id not in seen.contents), lambda tile: tile.source.path
    )
    contents = dict(seen.contents)
    for some in by_file(
        cluster, "Reading the labelled tiles", contents_of, list(todo), list(todo.values())
    ):
        contents |= some
    seen.contents = {
        tile.id: contents[tile.id] for tile in tiles if tile.source.path in seen.inspections
    }
    return contents
