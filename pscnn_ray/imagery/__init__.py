"""This package turns rasters into arrays and back. It uses neither Ray nor torch."""
