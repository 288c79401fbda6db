"""Files to arrays and back: rasters, windows, label tables and polygons. No Ray, no torch."""
