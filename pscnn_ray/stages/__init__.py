"""One file a step. This is the code that runs on Ray."""
