"""The paper's equations and ours. They turn arrays into arrays, and use neither Ray nor files.

In shapes, N counts tiles, C channels and F features, and H and W are a tile's height and width in
pixels. A label is a uint8 image that holds `BACKGROUND`, `PANEL` or `IGNORED`.
"""
