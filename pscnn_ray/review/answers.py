"""From the rows of `verdicts.csv` to what stands for each candidate, whichever model found it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import cv2
import numpy as np
import shapely

from pscnn_ray.arrays import Array, resize
from pscnn_ray.imagery.mosaic import Frame, Mosaic
from pscnn_ray.imagery.source import Source
from pscnn_ray.labels.verdicts import MISSED, WITHDRAWN, Verdict
from pscnn_ray.review.candidates import Candidates

LOOK_M, LOOK_CELLS = 12, 8
SAME_LOOK = (3, 16)
"""Of 255, the mean and the largest difference that compression or resampling makes."""
SHARE = 0.25
"""An answer holds for another model's candidate if it covers this much of it."""


@dataclass
class Answers:
    given: Array
    """For each candidate, one of `ANSWERS` or ""."""
    order: Array
    """How many verdicts came before each one's."""
    missed: dict[str, tuple[Verdict, Source]] = field(default_factory=dict)
    """Points that the user marked, where there is no candidate."""
    unfound: dict[str, tuple[Verdict, Source]] = field(default_factory=dict)
    """Outlines that were answered on another model's map, where this one has no candidate."""
    elsewhere: int = 0
    """Verdicts on other imagery."""

    def counts(self) -> dict[str, int]:
        others = [verdict.answer for verdict, _ in self.unfound.values()]
        counts = {a: int(np.sum(self.given == a)) + others.count(a) for a in ("yes", "no", "unsure")}
        return counts | {"missed": len(self.missed), "on_other_imagery": self.elsewhere}


class Matcher:
    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.mosaic = candidates, Mosaic(candidates.about.sources)
        self.by_identity = {file.identity: file.source for file in candidates.about.files}
        self.match = cache(self._match)

    def answers(self, verdicts: Sequence[Verdict]) -> Answers:
        """A later verdict replaces an earlier one."""
        answers = Answers(np.full(len(self.candidates), "", "U6"), np.zeros(len(self.candidates), int))
        for number, verdict in enumerate(verdicts):
            source, matches, alone = self.match(verdict)
            if source is None:
                answers.elsewhere += 1
                continue
            answers.given[matches] = {MISSED: "yes", WITHDRAWN: ""}.get(verdict.answer, verdict.answer)
            answers.order[matches] = number
            held = answers.unfound if verdict.place.area else answers.missed
            for name, (earlier, its) in list(held.items()) if alone else ():
                if earlier.place.intersects(verdict.place) and (source.grid.crs or its is source):
                    del held[name]
            if alone and verdict.answer != WITHDRAWN:
                held[verdict.id] = verdict, source
        return answers

    def look(self, place: shapely.Geometry, source: Source) -> str:
        centre = shapely.get_coordinates(shapely.centroid(place))
        picture = self.mosaic.picture(Frame.around(centre, LOOK_M, 8 * LOOK_CELLS, source))
        grey, seen = (
            resize(image, LOOK_CELLS, LOOK_CELLS)
            for image in (cv2.cvtColor(picture, cv2.COLOR_RGBA2GRAY), picture[..., 3].copy())
        )
        return "look-" + np.where(seen == 255, grey.clip(1), 0).tobytes().hex()

    def _match(self, verdict: Verdict) -> tuple[Source | None, list[int], bool]:
        """Its imagery here, its candidates, and whether it touches none."""
        if (source := self.by_identity.get(verdict.imagery) or self._by_look(verdict)) is None:
            return None, [], False
        if verdict.id in self.candidates.index:
            return source, [self.candidates.index[verdict.id]], False
        near = self.candidates.near(verdict.place, None if source.grid.crs else source)
        touched = {n: own for n in near if (own := self.candidates.place(n)).intersects(verdict.place)}
        matches = [
            n
            for n, own in touched.items()
            if not verdict.place.area or own.intersection(verdict.place).area >= SHARE * own.area
        ]
        return source, matches, not touched

    def _by_look(self, verdict: Verdict) -> Source | None:
        """The file has moved or changed since. The verdict holds if the place looks as it did."""
        sources = self.mosaic.under(verdict.place.representative_point())
        if verdict.units == "pixels":
            name = os.path.basename(verdict.source)
            unplaced = (source for source in self.by_identity.values() if not source.grid.crs)
            sources = [source for source in unplaced if os.path.basename(source.path) == name]
        return next((s for s in sources if _alike(verdict.look, self.look(verdict.place, s))), None)


def _alike(*looks: str) -> bool:
    try:
        one, other = np.array([list(bytes.fromhex(look.removeprefix("look-"))) for look in looks])
    except ValueError:
        return False
    differences = np.abs(one - other)[(one > 0) & (other > 0)]
    return bool(
        len(differences) and differences.mean() <= SAME_LOOK[0] and differences.max() <= SAME_LOOK[1]
    )
