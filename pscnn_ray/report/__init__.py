"""Figures and pages. Each `report.html` is one file that opens offline."""
