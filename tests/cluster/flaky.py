"""A proxy on loopback that makes the tests' S3 server fail now and then, as the real one does."""

import threading
from collections import Counter
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

EVERY = 12


@contextmanager
def flaky_proxy(server, refuses=None):
    """Yields its address, and the (method, fault) pairs that it has dealt so far.

    With `refuses`, it fails only the requests for which that is true, and no client retries those.
    """
    faults, requests, downloads = [], Counter(), set()

    def fault_for(method, path, headers):
        if refuses:
            return refuses(method, path, headers) and "refuse"
        requests[method] += 1
        if method == "GET" and "?" not in path and path not in downloads:
            downloads.add(path)
            return "cut short"
        return {2: "busy", 5: "hang up"}.get(requests[method] % EVERY)

    class Proxy(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"  # For the "100 Continue" that uploads wait for.

        def forward(self):
            self.close_connection = True
            sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if fault := fault_for(self.command, self.path, self.headers):
                faults.append((self.command, fault))
            if fault == "hang up":
                return
            if fault in ("busy", "refuse"):
                self.send_response(503 if fault == "busy" else 403)
                self.send_header("Connection", "close")
                self.end_headers()
                return
            with closing(HTTPConnection(server.removeprefix("http://"))) as connection:
                connection.request(self.command, self.path, sent, dict(self.headers))
                answer = connection.getresponse()
                body = answer.read()
            self.send_response_only(answer.status)
            for header in answer.getheaders():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if fault else body)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward  # noqa: N815

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{proxy.server_port}", faults
        finally:
            proxy.shutdown()
