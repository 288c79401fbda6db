"""This package makes figures and pages. Each `report.html` is one file that opens offline."""
