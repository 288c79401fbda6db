"""What the user has changed in `installations.gpkg` becomes corrections."""

import os
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from itertools import compress, takewhile
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyogrio
import shapely
from geopandas import GeoDataFrame
from more_itertools import map_reduce

from pscnn_ray import files
from pscnn_ray.errors import InputError, counted
from pscnn_ray.imagery.grid import LON_LAT, moved, standard_crs
from pscnn_ray.inventory.comparison import Comparison
from pscnn_ray.inventory.editions import EDITION, Editions
from pscnn_ray.inventory.log import DELETED, DRAWN, WITHDRAWN, Correction, Log, standing
from pscnn_ray.inventory.looks import with_looks
from pscnn_ray.inventory.outlines import EARTH
from pscnn_ray.inventory.own_columns import OwnColumns
from pscnn_ray.inventory.tables import COLUMNS, ENDINGS, LAYER
from pscnn_ray.runtime.console import Console
from pscnn_ray.store.about import About
from pscnn_ray.store.output import recorded
from pscnn_ray.store.parts import Parts


class Edited(NamedTuple):
    """A GeoPackage that is not, byte for byte, the one that was written."""

    path: str
    # These are the corrections that the log doesn't have yet.
    corrections: list[Correction]
    # These are the user's own columns, with each row's `id`, `world` and middle. A useless file has
    # `None`.
    columns: GeoDataFrame | None
    is_latest: bool

    def announce(self, console: Console) -> None:
        """Say how many corrections of each kind the file has, if any."""
        deleted, drawn, withdrawn = (
            {own.id for own in self.corrections if own.answer == kind}
            for kind in (DELETED, DRAWN, WITHDRAWN)
        )
        kinds = {
            "deleted": deleted - drawn,
            "reshaped": deleted & drawn,
            "added": drawn - deleted,
            "undone": withdrawn - deleted - drawn,
        }
        if counts := ", ".join(f"{len(ids):,} {kind}" for kind, ids in kinds.items() if ids):
            total = counted(len(deleted | drawn | withdrawn), "correction")
            console.say(f"Took {total} ({counts}) from {self.path}")


def take_edits(stored: Parts, about: About, console: Console) -> bool:
    """Add the edits to the log and say so. Return whether any GeoPackage is out of date."""
    log = Log(stored.out)
    edited = find_edits(stored, about, log.read(), console)
    for own in edited:
        if own.columns is not None:
            OwnColumns(stored.out).update(own.columns, own.is_latest)
        log.append(with_looks(about, own.corrections))
        own.announce(console)
    return not all(own.is_latest for own in edited)


def changed_geopackages(folder: str) -> list[str]:
    """List the GeoPackages that differ from what was written, or have edits in a side file."""
    written = getattr(recorded(folder)[1].get("tables"), "written", None) or {}
    names = [f"{LAYER}{ending}.gpkg" for ending in ENDINGS]
    known = {f"{folder}/{name}": written[name] for name in names if name in written}
    return [
        path
        for path, now in files.checksums(known).items()
        if now != known[path] or files.exists(f"{path}-wal")
    ]


def find_edits(stored: Parts, about: About, log: Sequence[Correction], console: Console) -> list[Edited]:
    """Compare each changed GeoPackage with its edition. This changes nothing on disk."""
    found, editions = [], Editions(stored.out)
    tables = recorded(stored.out)[1].get("tables")
    latest = tables.fingerprints.get(EDITION) if tables else None
    for path in changed_geopackages(stored.out):
        on_earth = bool(about.crs) and not path.endswith(f"{ENDINGS[1]}.gpkg")
        features = _read(path, on_earth, about)
        edition = None if features is None else _edition_of(features, editions, on_earth)
        if features is None or edition is None:
            console.warn(f"{path}: can't be read as this map's inventory, so nothing in it counts")
            found.append(Edited(path, [], None, False))
            continue
        comparison = Comparison(
            path, features, _outlines(editions, edition, on_earth), stored, about, on_earth
        )
        corrections = [own._replace(sample=edition) for own in comparison.corrections()]
        is_latest = edition == (latest or editions.names[-1])
        own_rows = [own for own in log if (own.units == "degrees") == on_earth]
        new = list(_not_yet_taken(corrections, own_rows, edition, is_latest))
        found.append(Edited(path, new, comparison.own_columns(), is_latest))
    return found


def _not_yet_taken(
    edits: Sequence[Correction], log: Sequence[Correction], edition: str, is_latest: bool
) -> Iterator[Correction]:
    """Yield the edits that the log lacks.

    An open review takes edits while the user goes on with the same file, and may change them again. Then
    what was taken under that id is withdrawn, and what stood before it is said again.
    """
    edits_of, rows_of = (map_reduce(rows, attrgetter("id")) for rows in (edits, log))
    edited_before = [own.id for own in log if own.sample == edition and is_latest]
    for name in dict.fromkeys([*edited_before, *edits_of]):
        rows, now = rows_of.get(name, []), edits_of.get(name, [])
        of_edition = [own for own in rows if own.sample == edition]
        taken = list(takewhile(lambda own: own.answer != WITHDRAWN, reversed(of_edition)))
        if set(map(_key, taken)) == set(map(_key, now)):
            continue
        if taken:
            yield taken[0]._replace(answer=WITHDRAWN)
            earlier = rows[: rows.index(of_edition[0])]
            yield from compress(earlier, standing(earlier))
        yield from now


def _key(correction: Correction) -> tuple[object, ...]:
    """Return what is the same for an edit and for its row in the log, whose numbers are rounded."""
    return correction.answer, *np.round(correction.place.bounds, 7), round(correction.area_m2, 2)


def _read(path: str, on_earth: bool, about: About) -> GeoDataFrame | None:
    """Read the features, in degrees if they are on Earth. It uses a copy, as SQLite writes too."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for own in filter(files.exists, (path, f"{path}-wal")):
            Path(folder, os.path.basename(own)).write_bytes(files.read(own))
        copy = Path(folder, os.path.basename(path))
        try:
            layers = [name for name, kind in pyogrio.list_layers(copy) if kind]
            if LAYER not in layers and len(layers) != 1:
                return None
            about_layer, table = pyogrio.read_arrow(copy, layer=LAYER if LAYER in layers else layers[0])
        except RuntimeError:
            return None
    column = about_layer["geometry_name"] or "wkb_geometry"
    shapes = shapely.force_2d(shapely.from_wkb(table[column].to_numpy(), on_invalid="fix"))
    if on_earth:
        crs = about_layer["crs"] and standard_crs(about_layer["crs"])
        if not crs:
            raise InputError(
                f"{path}: has lost its coordinate system (assign it again, or restore the file)"
            )
        shapes = moved(shapes, crs, LON_LAT)
    columns = table.drop_columns(column).to_pandas(types_mapper=pd.ArrowDtype)
    columns = columns.rename(
        columns=lambda name: name.lower() if name.lower() in (*COLUMNS, EDITION) else name
    )
    for name in ("id", "source", EDITION):
        columns[name] = (
            columns.get(name, pd.Series("", columns.index)).astype("string").fillna("").astype(str)
        )
    features = GeoDataFrame(columns, geometry=shapes)
    return features[~(features.geometry.isna() | features.is_empty)]


def _outlines(editions: Editions, name: str, on_earth: bool) -> GeoDataFrame:
    rows = editions.read(name)
    rows = rows[(rows["world"] == EARTH) == on_earth].reset_index()
    return GeoDataFrame(rows, geometry=shapely.from_wkb(rows["geometry"].to_numpy()))


def _edition_of(features: GeoDataFrame, editions: Editions, on_earth: bool) -> str | None:
    """Return the edition that most rows name, or else the latest of those most like the file."""
    named = features[EDITION][features[EDITION] != ""]
    if len(named):
        name: str = named.mode().iloc[-1]
        return name if name in editions.names else None
    ids = set(features["id"])
    differences = {
        name: len(ids ^ set(_outlines(editions, name, on_earth)["id"]))
        for name in reversed(editions.names)
    }
    return min(differences, key=differences.__getitem__, default=None)
