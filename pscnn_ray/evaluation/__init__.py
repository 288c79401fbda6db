"""This package has the true panels, the scores and the paper's baselines. Training can't import it."""
