"""The verifier is a logistic regression on a candidate's features, with the U-Net's own odds added.

log odds = weights · standardised features + bias + `UNET_WEIGHT` × logit(confidence)
"""

from typing import NamedTuple

import numpy as np

from pscnn_ray.arrays import Array, sigmoid
from pscnn_ray.method.features import GROUPS

# This is scikit-learn's C: the larger, the less the weights are held back.
STRENGTH = 3
# The U-Net's log odds count this many times, as a mean over an array lies nearer to even odds.
UNET_WEIGHT = 3
# More confidence than this counts no more, so the U-Net alone can't carry a field of stripes past the
# cut.
SUREST = 0.92
FOLDS = 4
# A fit needs this many real examples, and as many false ones.
FEWEST = 2 * FOLDS
# With this many real arrays in tiles that the user marked, those alone set the cut.
ENOUGH_MARKED = 30


class Examples(NamedTuple):
    """N candidates whose truth is known. `features` is shaped (N, F), and the others (N,)."""

    features: Array
    real: Array
    confidence: Array
    # This says whether the user marked the candidate's tile.
    marked: Array


class Verifier(NamedTuple):
    """The fitted regression. `centre` and `weights` are shaped (F,)."""

    centre: Array
    weights: Array
    # The cut has been taken off the bias.
    bias: Array

    def log_odds(self, features: Array, confidence: Array) -> Array:
        """Return log odds shaped (N,), from features (N, F) and mean probabilities (N,)."""
        return np.asarray(
            standardised(features, self.centre) @ self.weights + self.bias + _prior(confidence)
        )

    def score(self, features: Array, confidence: Array) -> Array:
        """Return a ranking from 0 to 1 for each candidate. It is no probability."""
        return sigmoid(self.log_odds(features, confidence))


def can_learn_from(examples: Examples) -> bool:
    """Say whether there are enough examples of each kind."""
    return bool(FEWEST <= examples.real.sum() <= len(examples.real) - FEWEST)


def fit(examples: Examples, recall: float, cut_at: float = 0.5) -> Verifier:
    """Fit a verifier whose score of `cut_at` keeps at least `recall` of the real examples.

    For that cut, each example is scored by a fit that has not seen it.
    """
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
    """Centre features shaped (N, F), and scale each group so that a whole row has the length 1."""
    groups = (features - centre).reshape(len(features), GROUPS, -1)
    groups /= np.sqrt(np.einsum("ngf,ngf->ng", groups, groups) * GROUPS).clip(1e-6)[..., None]
    return np.asarray(groups.reshape(features.shape))


def _prior(confidence: Array) -> Array:
    bounded = np.clip(confidence, 0.01, SUREST)
    return np.asarray(UNET_WEIGHT * np.log(bounded / (1 - bounded)))
