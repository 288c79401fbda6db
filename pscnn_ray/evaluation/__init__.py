"""True panels, scores and the paper's baselines. Training can't import this."""
