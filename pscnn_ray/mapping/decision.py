"""Which candidates are kept. It is decided last, from their table, the cuts and the user's answers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from pscnn_ray.store.parts import Parts
from pscnn_ray.store.tables import Row


@dataclass(frozen=True)
class Decision:
    min_confidence: float
    min_score: float
    reviewed: Mapping[str, tuple[float, bool, str | None]] = field(default_factory=dict)
    """After a review, each candidate's new score, whether it is kept, and its verdict."""
    added: Sequence[Row] = ()
    """Arrays that the user confirmed on an earlier model's map, and that this model misses."""

    def of(self, candidate: Row) -> Row:
        score, verdict = candidate["score"], None
        if candidate["id"] in self.reviewed:
            score, kept, verdict = self.reviewed[candidate["id"]]
        else:  # Format version 1 had no scores, and stored only what it kept.
            kept = score is None or (
                score >= self.min_score and candidate["confidence"] >= self.min_confidence
            )
        return candidate | {"score": score, "kept": kept, "verdict": verdict}

    def candidates(self, stored: Parts, *columns: str) -> Iterator[Row]:
        yield from map(self.of, stored.read_all("candidates", *columns))
        for row in self.added:
            yield row | {"confidence": None, "score": None, "kept": True, "verdict": "yes"}

    def installations(self, stored: Parts, shape: str) -> Iterator[Row]:
        """`shape` is the column `geometry`, or `outline` for the source's pixels."""
        rows = self.candidates(stored, "id", "source", shape, "area_m2", "confidence", "score")
        return (row for row in rows if row["kept"])
