"""Replies that the pages of maps and of changes both give."""

import cv2
import flask

from pscnn_ray import files
from pscnn_ray.arrays import Array

# The report holds its own script and pictures. It gets no access to the review.
REPORT_POLICY = "sandbox allow-scripts; default-src 'unsafe-inline' data:"


def image(pixels: Array) -> flask.Response:
    """Send RGBA pixels without loss, as JPEG smears the lines between modules."""
    data = cv2.imencode(".png", cv2.cvtColor(pixels, cv2.COLOR_RGBA2BGRA))[1].tobytes()
    return flask.Response(data, mimetype="image/png", headers={"Cache-Control": "private, max-age=3600"})


def report_of(folder: str) -> flask.Response:
    """Reply with a folder's `report.html`."""
    page = files.read(f"{folder}/report.html")
    return flask.Response(page, headers={"Content-Security-Policy": REPORT_POLICY})
