"""A review: questions out, answers in, and the inventory that follows. The page uses this object."""

import datetime
import threading
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import shapely

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import moved
from pscnn_ray.imagery.source import Source
from pscnn_ray.labels.verdicts import ANSWERS, MISSED, WITHDRAWN, Verdict
from pscnn_ray.mapping.inventory import CANDIDATES
from pscnn_ray.method.estimate import Sample
from pscnn_ray.review.results import FinishedMap
from pscnn_ray.review.state import Basis, State
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.prefetch import read_ahead
from pscnn_ray.store import tables
from pscnn_ray.store.output import recorded
from pscnn_ray.store.tables import Row

Purpose = Literal["teach", "check"]
CORNERS = 200
"""Of an outline in `verdicts.csv`, whose cells a spreadsheet limits."""


class Review:
    """Get one from `open_review`. Several threads, or several reviews of one map, may answer."""

    def __init__(self, finished: FinishedMap, seed: int | None = None) -> None:
        self.map, self.basis = finished, Basis(finished.stored, finished.about)
        self.candidates, self.rng = self.basis.candidates, np.random.default_rng(seed)
        self.lock = threading.RLock()
        self._state: tuple[str, State] | None = None
        self._drawn: tuple[str, Sample] | None = None
        """The sample that was last asked from. It is stored with its first answer."""
        self._checking: set[str] = set()

    @property
    def state(self) -> State:
        with self.lock:
            stamp = files.stamp(self.basis.verdicts.path)
            if self._state is None or self._state[0] != stamp:
                self._state = stamp, State(self.basis, self.map.options)
            return self._state[1]

    def next(self, count: int = 24, purpose: Purpose = "teach") -> list[Row]:
        """Unanswered candidates: those that teach the most, or the next of a random sample."""
        state, crs = self.state, self.map.about.crs
        rows = []
        for n in self.choose(count, purpose):
            row: Row = self.candidates.row(n) | {
                "score": float(state.score[n]),
                "kept": bool(state.kept[n]),
            }
            target = self.candidates.sources[n].grid.crs and state.options.out_crs
            row["geometry"] = moved(shapely.from_wkb(row["geometry"]), crs, target).wkb
            row["features"] = np.frombuffer(row["features"], np.float16).tolist()
            rows.append({name: row[name] for name in CANDIDATES.names})
        return rows

    def choose(self, count: int, purpose: Purpose) -> list[int]:
        if purpose not in ("teach", "check") or count < 0:
            raise InputError(f'{count} for "{purpose}": ask for some, to "teach" or to "check"')
        with self.lock:
            waiting = self._to_teach(self.state) if purpose == "teach" else self._to_check(self.state)
            names = {self.candidates.ids[n] for n in waiting[:count]}
            self._checking = self._checking | names if purpose == "check" else self._checking - names
            return list(waiting[:count].tolist())

    def _to_teach(self, state: State) -> Array:
        """Large and doubtful ones first. By chance, so that a screen is not all of one kind."""
        worth = np.sqrt(self.candidates.area_m2) * (np.exp(-np.abs(state.margin)) + 0.1 * state.kept)
        unanswered = np.flatnonzero(state.given == "")
        luck = np.random.default_rng(0).exponential(size=len(worth))  # The same after a reload.
        return np.asarray(unanswered[np.argsort((luck / worth)[unanswered])])

    def _to_check(self, state: State) -> Array:
        sample = state.sample
        # After more teaching than checking, better scores are worth a new sample. Only counts decide
        # that, so it can't favour a pleasing result.
        if sample and np.sum((state.given != "") & (sample.weight > 0)) <= 2 * sample.size(state.given):
            self._drawn = state.sample_name, sample
        elif not (self._drawn and np.array_equal(self._drawn[1].weight == 0, state.given != "")):
            name = f"of-{self.candidates.digest}-{self.rng.bytes(6).hex()}"
            self._drawn = (
                name,
                Sample.draw(self.candidates.area_m2, state.expected, state.given, self.rng),
            )
        return self._drawn[1].waiting(state.given)

    def answer(self, answers: Mapping[str, str | None]) -> None:
        """By id: "yes", "no", "unsure", or `None` to take one back. They are on disk when it returns."""
        with self.lock:
            marks = (
                self.state.answers.missed | self.state.answers.unfound
                if answers.keys() - self.candidates.index.keys()
                else {}
            )
            said = []
            for name, answer in answers.items():
                if answer is not None and answer not in ANSWERS:
                    raise InputError(f'{name}: "{answer}" is no answer (use {", ".join(ANSWERS)})')
                if (n := self.candidates.index.get(name)) is not None:
                    about = (
                        self.candidates.place(n),
                        self.candidates.sources[n],
                        float(self.candidates.area_m2[n]),
                    )
                elif name in marks and answer is None:
                    about = marks[name][0].place, marks[name][1], marks[name][0].area_m2
                else:
                    raise InputError(
                        f"{name}: is no candidate of {self.map.stored.out} (use the ids of `next`)"
                    )
                said.append((name, answer or WITHDRAWN, *about))
            if self._drawn and self._checking & answers.keys():
                self._store(*self._drawn)
            self._record(said)

    def _store(self, name: str, sample: Sample) -> None:
        if not files.exists(path := self.basis.sample_path(name)):
            tables.store(path, pa.table({"id": self.candidates.ids, **sample._asdict()}))

    def mark_missed(self, lon: float, lat: float) -> str:
        """An array that no candidate covers. With no outline, it is only a label. Returns its id."""
        place = shapely.Point(round(lon, 8), round(lat, 8))
        if not (sources := self.basis.matcher.mosaic.under(place)):
            raise InputError(
                f"{lon:.6f}, {lat:.6f}: lies on none of the imagery (give longitude, latitude)"
            )
        name = "missed-" + files.digest([place.wkb])[:16]
        with self.lock:
            self._record([(name, MISSED, place, sources[0], 0.0)])
        return name

    def _record(self, said: Sequence[tuple[str, str, shapely.Geometry, Source, float]]) -> None:
        time = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        # A slow clock must not put an answer before the one that it replaces.
        time = max([time, *(verdict.time for verdict in self.state.verdicts[-1:])])

        def verdict(entry: tuple[str, str, shapely.Geometry, Source, float]) -> Verdict:
            name, answer, place, source, area_m2 = entry
            tolerance = place.length / CORNERS / 8
            while shapely.get_num_coordinates(place) > CORNERS:
                place = (
                    place.simplify(tolerance := 2 * tolerance)
                    if tolerance < place.length
                    else place.envelope
                )
            sample = self._drawn[0] if self._drawn and name in self._checking else ""
            imagery, look = (
                self.map.about.by_path[source.path].identity,
                self.basis.matcher.look(place, source),
            )
            units = "degrees" if source.grid.crs else "pixels"
            return Verdict(time, name, answer, sample, source.path, imagery, look, units, area_m2, place)

        if said:
            self.basis.verdicts.append(list(read_ahead(verdict, said, 8)))

    @property
    def is_saved(self) -> bool:
        """Whether the inventory follows every answer."""
        written = recorded(self.map.stored.out)[1].get("tables")
        return bool(
            written
            and written.written
            and (written.recipe or {})["answers"] == self.basis.verdicts.digest
        )

    def save(self) -> dict[str, Any]:
        """Rewrite the inventory, the masks and the report, and return what `summary.json` holds."""
        with self.lock, Cluster(None, self.map.stored.out, []) as cluster:
            return self.map.rewrite(self.map.options, cluster, self.basis)
