"""One file for each verb: the public functions."""
