"""The paper's flowchart is in `flowchart.py`, and each of its boxes is one file beside it."""
