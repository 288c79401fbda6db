import re
import signal
import subprocess
import threading
from contextlib import ExitStack

import pytest
from werkzeug.serving import make_server

from pscnn_ray import open_review
from pscnn_ray.review.server import application
from tests.support import command, free_port


@pytest.fixture
def stopping(request):
    """An open page asks its server for changes, so every tab is left before the servers stop."""
    page = request.getfixturevalue("page") if "page" in request.fixturenames else None
    with ExitStack() as stack:
        yield stack
        for context in page.context.browser.contexts if page else ():
            for tab in context.pages:
                tab.goto("about:blank")


@pytest.fixture
def serve(stopping):
    """The real command. Returns its process and its link."""

    def start(folder):
        server = subprocess.Popen(
            command("review", folder, "--no-browser"),
            stdout=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        stopping.enter_context(server)
        stopping.callback(server.kill)
        return server, re.search(r"http://\S+", server.stdout.readline())[0]

    return start


@pytest.fixture
def link_to(stopping):
    """The same application on a thread, which starts at once and has a seeded sample."""

    def start(folder):
        port = free_port()
        server = make_server(
            "127.0.0.1", port, application(open_review(folder, seed=0), "t", port), True
        )
        threading.Thread(target=server.serve_forever, daemon=True).start()
        stopping.callback(server.shutdown)
        return f"http://127.0.0.1:{port}/t/"

    return start
