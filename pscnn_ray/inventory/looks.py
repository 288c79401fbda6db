"""This file finds which of a map's files a correction is about.

That may be a copy of its imagery, but not another year's. The two are told apart by a look, which is a
tiny grey picture of the place.
"""

import os
from collections.abc import Sequence
from contextlib import suppress

import cv2
import numpy as np
import shapely

from pscnn_ray import files
from pscnn_ray.arrays import resize
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.mosaic import Frame
from pscnn_ray.imagery.source import Source
from pscnn_ray.inventory.log import SQUARE_PREFIX, Correction
from pscnn_ray.inventory.squares import SQUARE_M
from pscnn_ray.runtime.prefetch import read_ahead
from pscnn_ray.store.about import About
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.versions import read_versioned, write_versioned

# A look shows this much ground, in this many cells on a side.
LOOK_M, LOOK_CELLS = 12, 8
# Compression and resampling change a look by no more than this, of 255: on average, and in any cell.
MEAN_DIFFERENCE, LARGEST_DIFFERENCE = 3, 16
READERS = 8


def with_looks(about: About, corrections: Sequence[Correction]) -> list[Correction]:
    """Give new corrections their looks. One on imagery that is away or has changed gets none."""
    changed = about.changed_files({own.source for own in corrections} & about.by_path.keys())

    def with_look(correction: Correction) -> Correction:
        file = about.by_path.get(correction.source)
        if correction.look or file is None or file.stamps.keys() & changed.keys():
            return correction
        return correction._replace(look=_look(about, correction, file.source))

    return list(read_ahead(with_look, corrections, READERS))


class Matches:
    """A record of which file each correction is about.

    Each is compared with a map's imagery once, so later changes to that don't matter.
    """

    def __init__(self, stored: Parts, about: About) -> None:
        self.about, self.path = about, stored.matches
        self.by_identity = {file.identity: file.source.path for file in about.files}
        self.imagery = files.digest(self.by_identity)
        saved = read_versioned(self.path) if files.exists(self.path) else {}
        self.known: dict[str, str | None] = (
            saved["sources"] if saved.get("imagery") == self.imagery else {}
        )
        self.count_on_disk = len(self.known)

    def sources_of(self, corrections: Sequence[Correction]) -> list[str | None]:
        """Return the path of each correction's imagery in this map, or `None` if it has none."""
        keys = [
            ""
            if own.imagery in self.by_identity
            else files.digest([own.imagery, own.look, own.place.bounds])
            for own in corrections
        ]
        new = {
            key: own for key, own in zip(keys, corrections, strict=True) if key and key not in self.known
        }
        if new:
            found = dict(zip(new, read_ahead(self._by_look, new.values(), READERS), strict=True))
            # A miss on imagery that is away, or has changed since it was mapped, proves nothing.
            is_final = not self.about.changed_files()
            self.known |= {key: path for key, path in found.items() if path or is_final}
        return [
            self.by_identity.get(own.imagery) or self.known.get(key)
            for key, own in zip(keys, corrections, strict=True)
        ]

    def save(self) -> None:
        if len(self.known) > self.count_on_disk:
            write_versioned(self.path, {"imagery": self.imagery, "sources": self.known})
            self.count_on_disk = len(self.known)

    def _by_look(self, correction: Correction) -> str | None:
        """Find the file that looks the same. With no georeference or no look, its name counts too."""
        if correction.units == "pixels":
            sources = list(self.about.unplaced.values())
        else:
            sources = self.about.mosaic.under(correction.place.representative_point())
        if correction.units == "pixels" or not correction.look:
            name = os.path.basename(correction.source)
            sources = [source for source in sources if os.path.basename(source.path) == name]
        for source in sources:
            if not correction.look or _alike(correction.look, _look(self.about, correction, source)):
                return source.path
        return None


def _look(about: About, correction: Correction, source: Source) -> str:
    """Return the grey levels around a place, in hexadecimal. Ground with no imagery is 0."""
    centre = shapely.get_coordinates(shapely.centroid(correction.place))
    side_m = SQUARE_M if correction.id.startswith(SQUARE_PREFIX) else LOOK_M
    with suppress(InputError):
        picture = about.mosaic.picture(Frame.around(centre, side_m, 8 * LOOK_CELLS, source))
        grey = resize(cv2.cvtColor(picture, cv2.COLOR_RGBA2GRAY), LOOK_CELLS, LOOK_CELLS)
        seen = resize(picture[..., 3].copy(), LOOK_CELLS, LOOK_CELLS) == 255
        return "look-" + np.where(seen, grey.clip(1), 0).tobytes().hex()
    return ""


def _alike(*looks: str) -> bool:
    try:
        one, other = np.array([list(bytes.fromhex(look.removeprefix("look-"))) for look in looks])
    except ValueError:
        return False
    differences = np.abs(one - other)[(one > 0) & (other > 0)]
    if not len(differences):
        return False
    return bool(differences.mean() <= MEAN_DIFFERENCE and differences.max() <= LARGEST_DIFFERENCE)
