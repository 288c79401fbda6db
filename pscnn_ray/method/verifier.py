"""The verifier: logistic regression on a candidate's features, with the U-Net's own odds added."""

from typing import NamedTuple

import numpy as np

from pscnn_ray.arrays import Array, sigmoid
from pscnn_ray.method.features import GROUPS

STRENGTH = 3
"""scikit-learn's C."""
UNET_WEIGHT = 3
"""Its log odds count this many times, as a mean over an array lies nearer to even odds."""
SUREST = 0.92
"""More confidence counts no more, so the U-Net alone can't carry a field of stripes past the cut."""
FOLDS = 4
FEWEST = 2 * FOLDS
"""Examples of each kind."""
ENOUGH_MARKED = 30


class Examples(NamedTuple):
    features: Array
    real: Array
    confidence: Array
    marked: Array
    """Whether the user marked its tile. Only those set the cut, if there are enough."""


class Verifier(NamedTuple):
    centre: Array
    weights: Array
    bias: Array
    """With the cut taken off."""

    def log_odds(self, features: Array, confidence: Array) -> Array:
        return np.asarray(
            standardised(features, self.centre) @ self.weights + self.bias + _prior(confidence)
        )

    def score(self, features: Array, confidence: Array) -> Array:
        """A ranking from 0 to 1. It is no probability."""
        return sigmoid(self.log_odds(features, confidence))


def can_learn_from(examples: Examples) -> bool:
    return bool(FEWEST <= examples.real.sum() <= len(examples.real) - FEWEST)


def fit(examples: Examples, recall: float, cut_at: float = 0.5) -> Verifier:
    """A score of `cut_at` keeps at least `recall` of the real ones, each scored by a fit without it."""
    from sklearn.linear_model import LogisticRegression  # A second to import, which mapping never pays.
    from sklearn.model_selection import StratifiedKFold, cross_val_predict

    centre = examples.features.mean(0, dtype=np.float32)
    features = standardised(examples.features, centre)
    head = LogisticRegression(C=STRENGTH, class_weight="balanced", max_iter=500)
    folds = StratifiedKFold(FOLDS, shuffle=True, random_state=0)
    unseen = cross_val_predict(head, features, examples.real, cv=folds, method="decision_function")
    marked = examples.real & examples.marked
    judges = marked if marked.sum() >= ENOUGH_MARKED else examples.real
    unseen += _prior(examples.confidence)
    # Where the two kinds lie apart, no real array need be given up.
    false_end, real_start = np.quantile(unseen[~examples.real], 0.99), np.quantile(unseen[judges], 0.01)
    cut = min(
        np.quantile(unseen[judges], 1 - recall),
        max(false_end, (false_end + real_start) / 2),
    )
    cut -= np.log(cut_at / (1 - cut_at))
    head.fit(features, examples.real)
    return Verifier(centre, head.coef_[0].astype(np.float32), (head.intercept_ - cut).astype(np.float32))


def standardised(features: Array, centre: Array) -> Array:
    """Each group centred and of one length, and all together of length 1."""
    groups = (features - centre).reshape(len(features), GROUPS, -1)
    groups /= np.sqrt(np.einsum("ngf,ngf->ng", groups, groups) * GROUPS).clip(1e-6)[..., None]
    return np.asarray(groups.reshape(features.shape))


def _prior(confidence: Array) -> Array:
    bounded = np.clip(confidence, 0.01, SUREST)
    return np.asarray(UNET_WEIGHT * np.log(bounded / (1 - bounded)))
