"""The page's server answers only this machine, and only those who know its link."""

import logging
import mimetypes
import secrets
import socket
import webbrowser

import flask
from flask import abort, request
from pydantic import ValidationError
from waitress.server import create_server

from pscnn_ray.errors import InputError, explained
from pscnn_ray.review.change_routes import routes_of_changes
from pscnn_ray.review.changes import ChangeReview
from pscnn_ray.review.review import Review
from pscnn_ray.review.routes import routes_of

HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}


def application(review: Review | ChangeReview, token: str, port: int) -> flask.Flask:
    """Build the app. Every path starts with the token, as a cookie would reach other servers too."""
    app = flask.Flask(__name__, static_folder="page", static_url_path=f"/{token}/page")
    mimetypes.add_type("text/javascript", ".js")  # Windows may say text/plain, which no browser runs.
    app.config["MAX_CONTENT_LENGTH"] = 2**20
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
        for name, value in HEADERS.items():
            response.headers.setdefault(name, value)
        return response

    @app.errorhandler(ValidationError)
    def misunderstand(error: ValidationError) -> tuple[dict[str, str], int]:
        return {"error": "The review didn't understand that. Reload the page."}, 400

    @app.errorhandler(InputError)
    @app.errorhandler(OSError)
    def refuse(error: Exception) -> tuple[dict[str, str], int]:
        return {"error": str(explained(error) or error)}, 503 if isinstance(error, OSError) else 400

    routes = routes_of(review) if isinstance(review, Review) else routes_of_changes(review)
    app.register_blueprint(routes, url_prefix=f"/{token}")
    return app


def serve(review: Review | ChangeReview, port: int, browser: bool) -> None:
    """Serve a review until Ctrl-C, and then save it. Port 0 is any free one."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except (OSError, OverflowError) as error:
        raise InputError(
            f"--port {port}: can't be used: {error} (choose another, or leave it out)"
        ) from None
    token, port = secrets.token_urlsafe(24), listener.getsockname()[1]
    # Waitress would warn of its queue, as a deck of cards is many pictures at once.
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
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
        print("Writing the results with your answers ...", flush=True)
        review.save()
