"""This package reads imagery from WMS, WMTS and XYZ services."""
