"""Where a review stands: all that follows from a map's candidates and the answers on disk."""

from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from scipy.special import expit, logit

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.labels.verdicts import Verdicts
from pscnn_ray.mapping.decision import Decision
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.mapping.shapes import multipolygons
from pscnn_ray.method.estimate import Sample, Terms
from pscnn_ray.review.answers import Matcher
from pscnn_ray.review.candidates import Candidates
from pscnn_ray.review.refit import SUREST, Head
from pscnn_ray.store import tables
from pscnn_ray.store.about import About
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.tables import Row

RECENT = 24
"""Teaching has settled when this many answers have changed little."""
LITTLE = 0.03


class Basis:
    """What no answer changes."""

    def __init__(self, stored: Parts, about: About) -> None:
        self.stored, self.about, self.verdicts = stored, about, Verdicts(stored.out)
        self.candidates = Candidates(stored, about)
        self.matcher = Matcher(self.candidates)
        self.head = Head(self.candidates) if len(self.candidates) else None

    def sample_path(self, name: str) -> str:
        return f"{self.stored.out}/samples/{name}.parquet"

    def is_own(self, sample: str) -> bool:
        """Whether it was drawn from these candidates."""
        return sample.startswith(f"of-{self.candidates.digest}-") and sample.replace("-", "").isalnum()


class State:
    def __init__(self, basis: Basis, options: MapOptions) -> None:
        self.basis, self.candidates, self.options = basis, basis.candidates, options
        self.min_score = basis.about.min_score if options.min_score is None else options.min_score
        self.verdicts = basis.verdicts.read()
        self.answers = basis.matcher.answers(self.verdicts)
        self.given = self.answers.given

    @cached_property
    def _odds(self) -> list[Array]:
        """Now, and before the most recent answers."""
        answered = np.flatnonzero(self.given != "")
        earlier = self.given.copy()
        earlier[answered[np.argsort(self.answers.order[answered])[-RECENT:]]] = ""
        return self.basis.head.log_odds(self.given, earlier) if self.basis.head else [np.zeros(0)] * 2

    @cached_property
    def score(self) -> Array:
        return np.asarray(expit(self._odds[0]) if self._is_taught else self.candidates.score)

    @property
    def _is_taught(self) -> bool:
        return bool(np.isin(self.given, ("yes", "no")).any())

    @cached_property
    def margin(self) -> Array:
        """Log odds over the cut."""
        return np.asarray(self._odds[0] - logit(np.clip(self.min_score, SUREST, 1 - SUREST)))

    @property
    def expected(self) -> Array:
        return np.asarray(expit(self._odds[0]))

    @cached_property
    def kept(self) -> Array:
        passes = self.score >= self.min_score
        if not self._is_taught:
            passes &= self.candidates.confidence >= self.basis.about.min_confidence
        return np.asarray((passes | (self.given == "yes")) & (self.given != "no"))

    @property
    def recent_change(self) -> float | None:
        """The share of the kept area on which the latest answers changed the model's mind."""
        if np.sum(self.given != "") < 2 * RECENT:
            return None
        area, before = self.candidates.area_m2, expit(self._odds[1]) >= self.min_score
        return float(area[before != self.kept].sum() / max(area[before | self.kept].sum(), 1))

    @cached_property
    def sample_name(self) -> str:
        """Of the sample that was checked last."""
        return next((v.sample for v in reversed(self.verdicts) if self.basis.is_own(v.sample)), "")

    @cached_property
    def sample(self) -> Sample | None:
        if not self.sample_name or not files.exists(path := self.basis.sample_path(self.sample_name)):
            return None
        table = tables.load(path)
        return Sample(*(table[name].to_numpy() for name in Sample._fields))

    @cached_property
    def added(self) -> list[Row]:
        rows = []
        for verdict, source in self.answers.unfound.values():
            if verdict.answer == "yes":
                grid = source.grid
                outline = grid.in_pixels(verdict.place)
                (geometry,) = multipolygons(np.array([outline]), grid, self.basis.about.crs)
                shapes = {"outline": outline.wkb, "geometry": geometry.wkb}
                rows.append(
                    {"id": verdict.id, "source": source.path, "area_m2": verdict.area_m2, **shapes}
                )
        return rows

    def decision(self) -> Decision:
        verdicts = (answer or None for answer in self.given.tolist())
        reviewed = zip(self.score.tolist(), self.kept.tolist(), verdicts, strict=True)
        by_id = dict(zip(self.candidates.ids, reviewed, strict=True))
        return Decision(self.basis.about.min_confidence, self.min_score, by_id, self.added)

    @cached_property
    def area_m2(self) -> Array:
        """Of the candidates, and then of the added arrays."""
        return np.append(self.candidates.area_m2, [row["area_m2"] for row in self.added])

    @cached_property
    def apart(self) -> Array:
        """Among georeferenced files, the others stay out of the totals."""
        by_path = self.basis.about.by_path
        sources = [*self.candidates.sources, *(by_path[row["source"]].source for row in self.added)]
        return np.array([bool(self.basis.about.crs) and not s.grid.crs for s in sources], int)

    @cached_property
    def terms(self) -> Terms | None:
        terms = Terms.of(self.given, self.sample) if len(self.given) else None
        return terms and terms.with_certain(len(self.added))

    def terms_table(self) -> pa.Table:
        """For the totals of districts."""
        assert self.terms
        shapes = self.candidates.table["geometry"].to_pylist() + [row["geometry"] for row in self.added]
        x, y = shapely.get_coordinates(shapely.point_on_surface(shapely.from_wkb(shapes))).T
        return pa.table({"x": x, "y": y, "area_m2": self.area_m2, **self.terms._asdict()}).filter(
            self.apart == 0
        )

    def totals(self) -> dict[str, Any]:
        kept = np.r_[self.kept, np.ones(len(self.added), bool)] & (self.apart == 0)
        area = float(self.area_m2[kept].sum())
        return {
            "installations": int(kept.sum()),
            "area_m2": area,
            "capacity_kwp": area * self.options.kwp_per_ground_m2,
        }

    def findings(self) -> dict[str, Any]:
        """What a review adds to `summary.json`."""
        estimate = self.terms and self.terms.by_group(
            self.area_m2, self.options.kwp_per_ground_m2, self.apart, 2
        )
        checks = self.sample.size(self.given) if self.sample else 0
        return {
            "estimate": estimate and {name: float(values[0]) for name, values in estimate.items()},
            "answers": self.answers.counts()
            | {"checks": checks, "unanswered": int(np.sum(self.given == ""))},
        }
