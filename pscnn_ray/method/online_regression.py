"""This Bayesian logistic regression learns, and forgets, one example at a time.

The weights have a standard normal prior. Each example's likelihood is replaced by the parabola that fits
its logarithm at the new best weights (Spiegelhalter and Lauritzen, 1990), so the weights stay normal.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pscnn_ray.arrays import Array

BISECTIONS = 50


class Parabola(NamedTuple):
    """The log likelihood slope × (f - at) - curvature × (f - at)² / 2, where f is inputs · weights."""

    inputs: Array
    at: float
    slope: float
    curvature: float


class OnlineRegression:
    """A normal distribution of weights, with the parabola of each example that it has learnt."""

    def __init__(self, inputs: int) -> None:
        self.weights, self.covariance = np.zeros(inputs), np.eye(inputs)
        self.learnt: dict[Hashable, Parabola] = {}

    def learn(self, name: Hashable, inputs: Array, offset: float, label: bool) -> None:
        """Take in an example whose log odds are `offset` + inputs · weights. `inputs` is shaped (F,)."""
        mean, variance = float(inputs @ self.weights), float(inputs @ self.covariance @ inputs)
        # The best f solves f = mean + variance × (label - chance), so it is within `variance` of it.
        low, high = mean - variance, mean + variance
        for _ in range(BISECTIONS):
            best = (low + high) / 2
            chance = (1 + np.tanh((offset + best) / 2)) / 2
            low, high = (best, high) if best < mean + variance * (label - chance) else (low, best)
        self.learnt[name] = Parabola(inputs, best, label - chance, chance * (1 - chance))
        self._add(self.learnt[name])

    def forget(self, name: Hashable) -> None:
        """Take an example out again, if there is one of that name."""
        if name in self.learnt:
            inputs, at, slope, curvature = self.learnt.pop(name)
            self._add(Parabola(inputs, at, -slope, -curvature))

    def _add(self, parabola: Parabola) -> None:
        """Update the weights and their covariance by the Sherman-Morrison formula."""
        inputs, at, slope, curvature = parabola
        direction = self.covariance @ inputs
        damping = 1 + curvature * (inputs @ direction)
        self.weights = (
            self.weights + direction * (slope + curvature * (at - inputs @ self.weights)) / damping
        )
        self.covariance -= np.outer(direction, direction * curvature / damping)
