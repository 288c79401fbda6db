"""Answers change the model's mind about the candidates that nobody has answered.

A logistic regression on the candidates' features learns an answer at a time, and the model's own score
is its prior. The kept set follows it in small steps, so that no single answer moves much.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from geopandas import GeoDataFrame
from more_itertools import chunked

from pscnn_ray.arrays import Array
from pscnn_ray.inventory.corrections import NONE
from pscnn_ray.inventory.log import ANSWERS, DELETED, NO, SAMPLE_PREFIX, WITHDRAWN, YES
from pscnn_ray.method.online_regression import OnlineRegression
from pscnn_ray.method.verifier import standardised
from pscnn_ray.store.parts import Parts

# The prior lets the weights of the features move about this far.
SPREAD = 6.0
# The same holds for the bias, and for the weights of the model's log odds, its confidence and the size.
SPREADS = np.array([1.0, 0.2, 0.5, 0.5])
# A candidate that its low confidence drops starts at least this far under the cut, in log odds.
DOUBTFUL = 0.5
SUREST = 1e-6
# An answer may add and drop this share of the unanswered kept area. The manual promises 2%, which
# leaves room for candidates that corrections have cut into.
MOST_MOVED = 0.015
# With fewer candidates, that share is less than one of them. There an answer may move their mean area.
FEW_CANDIDATES = 300
# Features are held as bytes, and their weights as whole numbers too. Their products then add up exactly,
# so the outcome is the same whether answers are learnt one by one or all at once.
FEATURE_LEVELS, WEIGHT_LEVELS = 219, 1024
ROWS_AT_ONCE, STEPS_AT_ONCE = 256, 64


class Step(NamedTuple):
    """One answer, on the candidate at this position."""

    candidate: int
    answer: str
    # This says whether the kept set follows the step. Otherwise it already has, or was never meant to.
    moves: bool


def steps_of(corrections: GeoDataFrame, followed: Array) -> list[Step]:
    """Turn corrections into steps. `followed` marks those that the first kept set has followed.

    Taking back the latest answer undoes its step, so that all is as it was before.
    """
    steps: list[Step] = []
    answered: set[str] = set()
    for row, is_followed in zip(corrections.itertuples(), followed, strict=True):
        if row.candidate == NONE:
            continue
        if row.answer == DELETED or (row.answer == YES and row.sample.startswith(SAMPLE_PREFIX)):
            if row.stands:  # Whoever edits an outline or confirms a square expects all others to stay.
                steps.append(Step(row.candidate, DELETED, False))
        elif row.answer in ANSWERS:
            answered.add(row.id)
            steps.append(Step(row.candidate, row.answer, not is_followed))
        elif row.answer == WITHDRAWN and row.id in answered:
            answered.remove(row.id)
            if not is_followed and _is_only_the_latest(row.candidate, steps):
                steps.pop()
            else:
                steps.append(Step(row.candidate, WITHDRAWN, not is_followed))
    return steps


def _is_only_the_latest(candidate: int, steps: Sequence[Step]) -> bool:
    """Say whether the latest step answers this candidate, and no earlier step is about it."""
    own = [n for n, step in enumerate(steps) if step.candidate == candidate]
    return own == [len(steps) - 1] and steps[-1].moves


class Taught(NamedTuple):
    """Where teaching stands. Each array has a value for each candidate."""

    log_odds: Array
    kept: Array
    # This says whether teaching has added or dropped the candidate.
    is_moved: Array
    # This is the area that each yes or no added and dropped.
    moved_m2: list[float]
    # This says, for each yes or no on a candidate that teaching had moved, whether it bore that out.
    agreed: list[bool]


def log_odds_of(score: Array | float) -> Array:
    """Return log(p / (1 - p)), which is kept finite at 0 and 1."""
    bounded = np.clip(score, SUREST, 1 - SUREST)
    return np.asarray(np.log(bounded / (1 - bounded)))


class Teaching:
    """The teaching of one map. It remembers its steps, and takes only the new ones of a longer list."""

    def __init__(
        self,
        stored: Parts,
        candidates: GeoDataFrame,
        min_confidence: float,
        min_score: float,
        kept: Array,
    ) -> None:
        self.stored, self.area_m2, self.first_kept = stored, candidates["area_m2"].to_numpy(), kept
        self.cut, odds = log_odds_of(min_score), log_odds_of(candidates["score"].to_numpy())
        confidence = candidates["confidence"].to_numpy()
        self.prior = np.where(confidence < min_confidence, np.minimum(odds, self.cut - DOUBTFUL), odds)
        columns = (
            np.ones(len(odds)),
            self.prior,
            log_odds_of(confidence.clip(0.01, 0.99)) - 1,
            np.log(self.area_m2 / 10),
        )
        self.others = np.column_stack(columns) * SPREADS
        self.features: Array | None = None
        self._start_again()

    def _start_again(self) -> None:
        self.steps: list[Step] = []
        self.regression: OnlineRegression | None = None
        self.log_odds, self.kept, self.moved_m2 = self.prior, self.first_kept.copy(), list[float]()
        self.agreed: list[bool] = []
        self.is_open = np.ones(len(self.kept), bool)

    def after(self, steps: Sequence[Step]) -> Taught:
        """Return where teaching stands after these steps."""
        if steps[: len(self.steps)] != self.steps:
            self._start_again()
        for some in chunked(steps[len(self.steps) :], STEPS_AT_ONCE):
            self._take(some)
        is_moved = self.kept != self.first_kept
        return Taught(
            self.log_odds, self.kept.copy(), is_moved, self.moved_m2.copy(), self.agreed.copy()
        )

    def _take(self, steps: list[Step]) -> None:
        weights = [self._learn(step) for step in steps if step.answer != DELETED]
        of_features = self._of_features(np.array(weights)) if weights else np.empty(0)
        outcomes = zip(weights, of_features, strict=True)
        for step in steps:
            self.is_open[step.candidate] = False
            teaches, is_kept = step.answer in (YES, NO), self.kept[step.candidate]
            if teaches and is_kept != self.first_kept[step.candidate]:
                self.agreed.append(is_kept == (step.answer == YES))
            if step.answer != DELETED:
                own, its_features = next(outcomes)
                self.log_odds = self.prior + self.others @ own[: len(SPREADS)] + its_features
            if step.moves:
                moved_m2 = self._follow()
                self.moved_m2 += [moved_m2] if teaches else []
            self.is_open[step.candidate] = step.answer == WITHDRAWN
        self.steps += steps

    def _learn(self, step: Step) -> Array:
        """Return the regression's weights after one more answer."""
        if self.features is None:
            self.features = _read_features(self.stored)
        n = step.candidate
        inputs = np.r_[self.others[n], self.features[n] * (SPREAD / FEATURE_LEVELS)]
        self.regression = self.regression or OnlineRegression(len(inputs))
        self.regression.forget(n)
        if step.answer in (YES, NO):
            self.regression.learn(n, inputs, self.prior[n], step.answer == YES)
        return self.regression.weights

    def _of_features(self, weights: Array) -> Array:
        """Return the features' part in the log odds, shaped (sets of weights, candidates)."""
        assert self.features is not None
        whole = np.rint(weights[:, len(SPREADS) :] * WEIGHT_LEVELS).astype(np.float32)
        pieces = np.array_split(self.features, 1 + len(self.features) // ROWS_AT_ONCE)
        sums = np.hstack([whole @ piece.astype(np.float32).T for piece in pieces])
        return np.asarray(sums * np.float32(SPREAD / FEATURE_LEVELS / WEIGHT_LEVELS))

    def _follow(self) -> float:
        """Add and drop the clearest cases, as far as one answer may, and return their area."""
        allowed = MOST_MOVED * self.area_m2[self.is_open & self.kept].sum()
        if len(self.area_m2) < FEW_CANDIDATES:
            allowed = max(allowed, self.area_m2.mean())
        margin = self.log_odds - self.cut
        due = np.flatnonzero(self.is_open & ((margin >= 0) != self.kept) & (self.area_m2 <= allowed))
        due = due[np.argsort(-np.abs(margin[due]), kind="stable")]
        moved = due[self.area_m2[due].cumsum() <= allowed]
        self.kept[moved] = ~self.kept[moved]
        return float(self.area_m2[moved].sum())


def _read_features(stored: Parts) -> Array:
    """Read features as int8 (N, F), centred so that what all the imagery shares counts for nothing."""
    parts = [stored.features(part) for part in range(len(stored.paths("candidates")))]
    pieces = [own[n : n + ROWS_AT_ONCE] for own in parts for n in range(0, len(own), ROWS_AT_ONCE)]
    every = 1 + sum(map(len, parts)) // 4096
    centre = np.concatenate([piece[::every] for piece in pieces]).mean(0, dtype=np.float32)
    return np.concatenate(
        [np.rint(standardised(piece, centre) * FEATURE_LEVELS).astype(np.int8) for piece in pieces]
    )
