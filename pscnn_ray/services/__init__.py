"""Reading imagery from WMS, WMTS and XYZ services."""
