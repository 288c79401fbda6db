"""The verifier's head, refitted to the user's answers. The model's own head is the prior."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logit

from pscnn_ray.arrays import Array
from pscnn_ray.method.verifier import standardised
from pscnn_ray.review.candidates import Candidates

SPREAD = 6.0
"""How far the prior lets the weights of the features move."""
SPREADS = np.array([1.0, 0.2, 0.5, 0.5])
"""Likewise for the bias, and for the weights of the model's log odds, its confidence and the size."""
DOUBTFUL = -0.5
"""The highest log odds of a candidate that its low confidence drops."""
SUREST = 1e-6
LEVELS = 219
"""Features are held as bytes, which multiply ten times as fast as 16-bit floats."""
ROWS_AT_ONCE = 256


class Head:
    def __init__(self, candidates: Candidates) -> None:
        odds = logit(candidates.score.clip(SUREST, 1 - SUREST))
        faint = candidates.confidence < candidates.about.min_confidence
        self.prior = np.where(faint, np.minimum(odds, DOUBTFUL), odds)
        confidence, size = logit(candidates.confidence.clip(0.01, 0.99)), np.log(candidates.area_m2 / 10)
        self.others = np.column_stack([np.ones(len(odds)), self.prior, confidence - 1, size]) * SPREADS
        pieces = [
            p[n : n + ROWS_AT_ONCE] for p in candidates.features for n in range(0, len(p), ROWS_AT_ONCE)
        ]
        # The map's own centre, so that what all its imagery shares counts for nothing.
        centre = np.concatenate([p[:: 1 + len(odds) // 4096] for p in pieces]).mean(0, dtype=np.float32)
        self.features, at = np.empty((len(odds), len(centre)), np.int8), 0
        for piece in pieces:
            self.features[at : (at := at + len(piece))] = np.rint(standardised(piece, centre) * LEVELS)

    def log_odds(self, *answers: Array) -> list[Array]:
        """Of every candidate, after each set of answers."""
        weights = np.column_stack([self._fit(given) for given in answers])
        count, odds = (
            self.others.shape[1],
            self.prior[:, None] + self.others @ weights[: self.others.shape[1]],
        )
        own = (weights[count:] * SPREAD / LEVELS).astype(np.float32)
        for n in range(0, len(odds), ROWS_AT_ONCE):
            odds[n : n + ROWS_AT_ONCE] += self.features[n : n + ROWS_AT_ONCE].astype(np.float32) @ own
        return list(odds.T)

    def _fit(self, given: Array) -> Array:
        known = np.flatnonzero((given == "yes") | (given == "no"))
        sign = np.where(given[known] == "yes", 1, -1)
        inputs = sign[:, None] * np.hstack(
            [self.others[known], self.features[known] * (SPREAD / LEVELS)]
        )

        def loss(weights: Array) -> tuple[float, Array]:
            margins = sign * self.prior[known] + inputs @ weights
            return weights @ weights / 2 - log_expit(margins).sum(), weights - expit(-margins) @ inputs

        return np.asarray(minimize(loss, np.zeros(inputs.shape[1]), jac=True, method="L-BFGS-B").x)
