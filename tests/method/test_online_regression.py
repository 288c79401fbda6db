import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from pscnn_ray.method.online_regression import OnlineRegression


@pytest.mark.parametrize("seed", range(3))
def test_it_comes_near_the_fit_to_all_examples_at_once_and_can_forget_them_in_any_order(seed):
    rng, regression = np.random.default_rng(seed), OnlineRegression(5)
    inputs = rng.normal(size=(200, 5))
    labels = inputs @ rng.normal(size=5) + rng.logistic(size=200) > 0
    for n in range(200):
        regression.learn(n, inputs[n], 0, labels[n])
    (at_once,) = LogisticRegression(fit_intercept=False).fit(inputs, labels).coef_
    assert np.linalg.norm(regression.weights - at_once) < 0.15 * np.linalg.norm(at_once)
    for n in rng.permutation(200):
        regression.forget(n)
    np.testing.assert_allclose(regression.weights, 0, atol=1e-8)
