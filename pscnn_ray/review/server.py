"""The page's server. It answers only this machine, and only those who know its link."""

import logging
import secrets
import socket
import webbrowser
from typing import Any

import cv2
import flask
import shapely
from flask import abort, request
from pydantic import BaseModel, ValidationError
from waitress.server import create_server
from xstatic.pkg import leaflet

from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError, explained
from pscnn_ray.review import views
from pscnn_ray.review.review import Purpose, Review
from pscnn_ray.review.tiles import Tiles

SCREEN = 24
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}


class _Answers(BaseModel):
    answers: dict[str, str | None]


class _Place(BaseModel):
    lon: float
    lat: float


def application(review: Review, token: str, port: int) -> flask.Flask:
    """Every path starts with the token. A cookie would go to this machine's other servers too."""
    app = flask.Flask(__name__, static_folder="page", static_url_path=f"/{token}/page")
    app.config["MAX_CONTENT_LENGTH"] = 2**20
    page = flask.Blueprint("review", __name__, leaflet.BASE_DIR, "/leaflet", url_prefix=f"/{token}")
    tiles = Tiles(review.map.stored, review.map.about, review.map.about.mosaic)
    hosts = {f"{name}:{port}" for name in ("127.0.0.1", "localhost")}

    @app.before_request
    def guard() -> None:
        host = request.headers.get("Host")
        if host not in hosts or request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            abort(403)
        if not secrets.compare_digest(request.path.split("/")[1].encode(), token.encode()):
            abort(403, "Open the link that `pscnn review` printed last.")

    @app.after_request
    def with_headers(response: flask.Response) -> flask.Response:
        response.headers.update(HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        return response

    @app.errorhandler(ValidationError)
    @app.errorhandler(InputError)
    @app.errorhandler(OSError)
    def refuse(error: Exception) -> tuple[dict[str, str], int]:
        return {"error": str(explained(error) or error)}, 503 if isinstance(error, OSError) else 400

    def number_of(name: str) -> int:
        ids = review.map.placer.ids
        return int(ids.get_loc(name)) if name in ids else abort(404)

    @page.get("/")
    def index() -> flask.Response:
        return app.send_static_file("index.html")

    @page.get("/setting")
    def setting() -> dict[str, Any]:
        return views.setting(review)

    @page.get("/status")
    def status() -> dict[str, Any]:
        return views.status(review)

    @page.get("/stamp")
    def stamp() -> dict[str, str]:
        return {"stamp": review.stamp}

    @page.get("/screen/<any(teach, check):purpose>")
    def screen(purpose: Purpose) -> list[dict[str, Any]]:
        return views.screen(review, SCREEN, purpose)

    @page.get("/cards/<name>")
    def card(name: str) -> dict[str, Any]:
        return views.card(review, number_of(name))

    @page.get("/pictures/<any('1', '3', '9'):zoom>/<name>")
    def picture(zoom: str, name: str) -> flask.Response:
        return _image(views.picture(review, number_of(name), int(zoom)))

    @page.get("/tiles/<int(max=26):zoom>/<int(max=67108864):column>/<int(max=67108864):row>")
    def tile(zoom: int, column: int, row: int) -> flask.Response:
        return _image(tiles.tile(zoom, column, row))

    @page.get("/shapes")
    def shapes() -> dict[str, Any]:
        box = shapely.box(
            *(request.args.get(side, 0.0, float) for side in ("west", "south", "east", "north"))
        )
        return views.shapes(review, box)

    @page.post("/answers")
    def answer() -> dict[str, Any]:
        review.answer(_Answers.model_validate(request.json).answers)
        return {}

    @page.post("/missed")
    def missed() -> dict[str, Any]:
        return {"id": review.mark_missed(**_Place.model_validate(request.json).model_dump())}

    @page.post("/save")
    def save() -> dict[str, Any]:
        review.save()
        return views.status(review)

    app.register_blueprint(page)
    return app


def _image(pixels: Array) -> flask.Response:
    """Lossless, as JPEG smears the lines between modules."""
    data = cv2.imencode(".png", cv2.cvtColor(pixels, cv2.COLOR_RGBA2BGRA))[1].tobytes()
    return flask.Response(data, mimetype="image/png", headers={"Cache-Control": "private, max-age=3600"})


def serve(review: Review, port: int, browser: bool) -> None:
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except (OSError, OverflowError) as error:
        raise InputError(
            f"--port {port}: can't be used: {error} (choose another, or leave it out)"
        ) from None
    token, port = secrets.token_urlsafe(24), listener.getsockname()[1]
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # A screen is many pictures at once.
    server = create_server(application(review, token, port), sockets=[listener], threads=6)
    link = f"http://127.0.0.1:{port}/{token}/"
    print(f"The review is at {link}\nEach answer is stored as you give it. Ctrl-C ends it.", flush=True)
    if browser:
        webbrowser.open(link)
    try:
        server.run()  # It returns on Ctrl-C.
    finally:
        server.close()
    if not review.is_saved:
        print("Writing the inventory with your answers ...", flush=True)
        review.save()
