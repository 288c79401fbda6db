"""The paper's flowchart in `flowchart.py`, and one file for each of its boxes."""
