"""Services as agencies run them, and networks as companies run them. Every server is on loopback."""

import base64
import select
import socket
import ssl
import threading
import time
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pytest
import rasterio
import shapely
import trustme
from rasterio.vrt import WarpedVRT

from pscnn_ray import InputError, web
from pscnn_ray.errors import PassingError
from pscnn_ray.imagery.grid import LON_LAT, MERCATOR, moved
from pscnn_ray.services.address import Address
from pscnn_ray.services.client import Client
from pscnn_ray.services.download import download
from pscnn_ray.services.service import service_at
from tests.support import save, street
from tests.web.site import CORNER, KEY, PLACE, ZOOM, site

PIXELS, _ = street(columns=24, rows=16)
BOUNDARY = moved(shapely.box(*PLACE @ (60, 960), *PLACE @ (1470, 60)), MERCATOR, LON_LAT)
GSD = 0.3945
KINDS = {
    "wms": f"/geobasis/wms_nw_dop?key={KEY}",
    "wmts": f"/wmts?key={KEY}",
    "xyz": f"/tiles/{{zoom}}/{{x}}/{{y}}.png?key={KEY}",
}


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(web, "PAUSE_S", 0.01)


def copied(address, out, crs=None):
    """The pixels that arrive, laid on the grid of the true ones, and how many tiles failed."""
    service = service_at(Address.of(address))
    client = Client(service.address.name)
    tiling = service.tiling(client, BOUNDARY, GSD, crs)
    path, failed = download(client, tiling, BOUNDARY, str(out / "copy"), lambda _: None)
    grid = {"crs": MERCATOR, "transform": PLACE, "width": PIXELS.shape[1], "height": PIXELS.shape[0]}
    with rasterio.open(path) as file, WarpedVRT(file, **grid) as aligned:
        return aligned.read().transpose(1, 2, 0), failed


def is_the_ground(pixels):
    inside = np.s_[60:960, 60:1470]
    return np.abs(pixels[inside].astype(int) - PIXELS[inside]).mean() < 3


def asked(server, request):
    queries = (dict(parse_qsl(urlsplit(path).query)) for path in server.requests)
    return [query for query in queries if query.get("REQUEST") == request]


@pytest.mark.parametrize(
    ("path", "offer"),
    [
        (
            "/geobasis/wms_nw_dop",
            {"version": "1.3.0", "systems": ["EPSG:4326", "EPSG:25832"], "largest": 600},
        ),
        ("/wms/v1_0", {"version": "1.1.1", "systems": ["EPSG:900913"], "formats": ["image/jpeg"]}),
        ("/ows", {"version": "1.3.0", "systems": ["CRS:84"], "layer": "Luftbild Süd"}),
        ("/cgi-bin/Städte plan", {"version": "1.3.0", "systems": ["EPSG:4326"]}),
    ],
)
def test_a_bare_wms_is_read_as_its_capabilities_say(path, offer, tmp_path):
    """The server refuses whatever they don't offer."""
    with site(tmp_path, PIXELS, **offer) as server:
        pixels, failed = copied(f"{server.root}{path}?key={KEY}&map=Süd Ost", tmp_path)
    assert is_the_ground(pixels)
    assert (failed, len(asked(server, "GetCapabilities"))) == (0, 1)
    assert {query["map"] for query in asked(server, "GetMap")} == {"Süd Ost"}


def test_what_a_wms_lacks_is_named_with_what_it_has(tmp_path):
    with site(tmp_path, PIXELS, systems=["EPSG:25832"]) as server:
        with pytest.raises(InputError, match='no layer "dop", but all, ortho'):
            copied(f"{server.root}/wms?LAYERS=dop&key={KEY}", tmp_path)
        with pytest.raises(InputError, match="draws only in EPSG:25832"):
            copied(f"{server.root}/wms?key={KEY}", tmp_path, "EPSG:3035")


@pytest.mark.parametrize(
    ("path", "offer"),
    [
        (KINDS["wmts"], {}),
        (KINDS["wmts"], {"templates": False}),
        (KINDS["wmts"], {"tile": 512}),
        (f"/WMTSCapabilities.xml?key={KEY},layer=ortho", {}),
        (KINDS["xyz"], {}),
        (KINDS["xyz"], {"tile": 512}),
    ],
)
def test_a_pyramid_gives_its_own_pixels_and_nothing_is_fetched_twice(path, offer, tmp_path):
    with site(tmp_path, PIXELS, **offer) as server:
        pixels, _ = copied(server.root + path, tmp_path)
    np.testing.assert_array_equal(pixels[60:960, 60:1470], PIXELS[60:960, 60:1470])
    assert max(Counter(server.requests).values()) == 1
    assert sum("apabilities" in path for path in server.requests) == ("tiles" not in path)


def test_a_file_with_no_suffix_is_not_taken_for_a_service(tmp_path):
    save(tmp_path / "wms-export", PIXELS, PLACE, MERCATOR)
    with site(tmp_path, PIXELS) as server:
        assert service_at(Address.of(f"{server.root}/wms-export?key={KEY}")) is None


@pytest.mark.parametrize("kind", KINDS)
def test_a_pause_that_the_server_asks_for_is_kept(kind, tmp_path, monkeypatch):
    pauses = []
    with site(tmp_path, PIXELS, lambda path, number: 429 if number == 2 else None) as server:
        monkeypatch.setattr(time, "sleep", pauses.append)
        assert is_the_ground(copied(server.root + KINDS[kind], tmp_path)[0])
    assert pauses == [7]


def is_tile(path):
    return "apabilities" not in path


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fault", [404, 400, 500, "exception", "blank"])
def test_a_service_that_gives_no_imagery_is_an_error_and_is_asked_again(kind, fault, tmp_path):
    faults = [fault]
    with site(tmp_path, PIXELS, lambda path, _: faults[0] if is_tile(path) else None) as server:
        with pytest.raises(PassingError, match=r"answers with (HTTP|the error LayerNotDefined|blank)"):
            copied(server.root + KINDS[kind], tmp_path)
        faults[0] = None
        assert is_the_ground(copied(server.root + KINDS[kind], tmp_path)[0])


@pytest.mark.parametrize("kind", ["wmts", "xyz"])
@pytest.mark.parametrize("status", [400, 403])
def test_refusals_outside_the_coverage_cost_only_that_ground(kind, status, tmp_path):
    last_row = f"/{CORNER[1] // 256 + 3}.png"
    with site(
        tmp_path, PIXELS, lambda path, _: status if is_tile(path) and last_row not in path else None
    ) as server:
        pixels, failed = copied(server.root + KINDS[kind], tmp_path)
    np.testing.assert_array_equal(pixels[768:960, 60:1470], PIXELS[768:960, 60:1470])
    assert failed >= 18
    assert not pixels[:768].any()


def test_a_key_that_expires_midway_stops_the_command(tmp_path):
    with (
        site(tmp_path, PIXELS, lambda _, number: 403 if number > 5 else None) as server,
        pytest.raises(PassingError, match="HTTP 403"),
    ):
        copied(server.root + KINDS["xyz"], tmp_path)
    assert all(f"/{ZOOM}/" in path for path in server.requests)


@pytest.fixture
def company(tmp_path, monkeypatch):
    """A server's TLS context, and the file of the authority that signed it."""
    for name in ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"):
        monkeypatch.delenv(name, raising=False)
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    (tmp_path / "a.tif").write_bytes(b"a raster")
    return context, str(tmp_path / "ca.pem")


def read_any(kind, root, out):
    if kind == "file":
        return web.fetch("a.tif", f"{root}/a.tif?key={KEY}", 2, 8)[0] == b"raster"
    return is_the_ground(copied(root + KINDS[kind], out)[0])


@pytest.mark.parametrize("kind", [*KINDS, "file"])
@pytest.mark.parametrize("variable", ["SSL_CERT_FILE", "REQUESTS_CA_BUNDLE"])
def test_certificates_are_checked_against_the_companys_authority(
    kind, variable, company, tmp_path, monkeypatch
):
    with site(tmp_path, PIXELS, tls=company[0]) as server:
        with pytest.raises(PassingError, match="certificate can't be verified"):
            read_any(kind, server.root, tmp_path)
        assert not server.requests
        monkeypatch.setenv(variable, company[1])
        assert read_any(kind, server.root, tmp_path)


@contextmanager
def proxy(port):
    """It asks for a password, and leads only to one port of this machine."""
    passed = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.headers["Proxy-Authorization"] != "Basic " + base64.b64encode(b"me:p@ss").decode():
                self.send_error(407)
                return
            passed.append(self.path)
            with socket.create_connection(("127.0.0.1", port)) as upstream:
                if self.command == "CONNECT":
                    self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
                else:
                    upstream.sendall(f"{self.requestline}\r\n".encode() + bytes(self.headers))
                ends = {self.connection: upstream, upstream: self.connection}
                while data := (ready := select.select(list(ends), [], [])[0][0]).recv(2**16):
                    ends[ready].sendall(data)

        def do_CONNECT(self):
            self.do_GET()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server.server_port, passed
        finally:
            server.shutdown()


@pytest.mark.parametrize("kind", [*KINDS, "file"])
@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_proxy_gets_its_password(kind, scheme, company, tmp_path, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", company[1])
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    with (
        site(tmp_path, PIXELS, tls=company[0] if scheme == "https" else None) as server,
        proxy(urlsplit(server.root).port) as (port, passed),
    ):
        monkeypatch.setenv(f"{scheme}_proxy", f"http://127.0.0.1:{port}")
        with pytest.raises(PassingError, match="proxy asks for a password"):
            read_any(kind, server.root, tmp_path)
        monkeypatch.setenv(f"{scheme}_proxy", f"http://me:p%40ss@127.0.0.1:{port}")
        assert read_any(kind, server.root, tmp_path)
    assert len(passed) == len(server.requests)


def test_a_key_goes_only_to_the_host_that_it_was_given_for():
    address = Address.of("https://me:pw@a.example/wmts?key=1")
    assert address.leading_to("http://a.example/t/1.png") == "https://me:pw@a.example/t/1.png?key=1"
    assert address.leading_to("https://b.example/t/1.png") == "https://b.example/t/1.png"
