"""A server on loopback: files by byte range, and one raster as WMS, WMTS and XYZ."""

import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import cv2
import numpy as np
from rasterio.transform import Affine

from pscnn_ray.imagery.grid import HALF_THE_WORLD, MERCATOR, reproject

KEY, ZOOM = "s3cr3t-key", 18
PIXEL = 2 * HALF_THE_WORLD / 256 / 2**ZOOM
CORNER = 137_625 * 256, 90_299 * 256
PLACE = Affine(
    PIXEL, 0, CORNER[0] * PIXEL - HALF_THE_WORLD, 0, -PIXEL, HALF_THE_WORLD - CORNER[1] * PIXEL
)


def _wmts_capabilities(root, tile, templates):
    matrices = "".join(
        f"<TileMatrix><ows:Identifier>{z}</ows:Identifier>"
        f"<ScaleDenominator>{PIXEL * 2 ** (ZOOM - z) * 256 / tile / 0.00028}"
        f"</ScaleDenominator><TopLeftCorner>{-HALF_THE_WORLD} {HALF_THE_WORLD}</TopLeftCorner>"
        f"<TileWidth>{tile}</TileWidth><TileHeight>{tile}</TileHeight>"
        f"<MatrixWidth>{2**z}</MatrixWidth><MatrixHeight>{2**z}</MatrixHeight></TileMatrix>"
        for z in range(ZOOM + 2)
    )
    template = f"{root}/tiles/{{TileMatrix}}/{{TileCol}}/{{TileRow}}.png"
    resource = f'<ResourceURL format="image/png" resourceType="tile" template="{template}"/>'
    return f"""<Capabilities xmlns="http://www.opengis.net/wmts/1.0" version="1.0.0"
        xmlns:ows="http://www.opengis.net/ows/1.1"><Contents>
        <Layer><ows:Identifier>ortho</ows:Identifier><Format>image/png</Format>
        <Style isDefault="true"><ows:Identifier>default</ows:Identifier></Style>
        <TileMatrixSetLink><TileMatrixSet>web</TileMatrixSet></TileMatrixSetLink>
        {resource * templates}</Layer>
        <TileMatrixSet><ows:Identifier>web</ows:Identifier>
        <ows:SupportedCRS>urn:ogc:def:crs:EPSG:6.18.3:3857</ows:SupportedCRS>
        {matrices}</TileMatrixSet></Contents></Capabilities>""".encode()


def _wms_capabilities(version, layer, systems, formats, largest):
    """Its one layer lies in a group, and inherits the group's systems."""
    root, system = ("WMS_Capabilities", "CRS") if version == "1.3.0" else ("WMT_MS_Capabilities", "SRS")
    namespace = 'xmlns="http://www.opengis.net/wms"' * (version == "1.3.0")
    return f"""<{root} version="{version}" {namespace}><Service><Name>WMS</Name>
        <MaxWidth>{largest}</MaxWidth><MaxHeight>{largest}</MaxHeight></Service><Capability><Request>
        <GetMap>{"".join(f"<Format>{own}</Format>" for own in formats)}</GetMap></Request>
        <Layer><Name>all</Name>{"".join(f"<{system}>{own}</{system}>" for own in systems)}
        <Layer><Name>{layer}</Name></Layer></Layer></Capability></{root}>""".encode()


EXCEPTION = b"""<ServiceExceptionReport><ServiceException code="LayerNotDefined">No.</ServiceException>
    </ServiceExceptionReport>"""


@contextmanager
def site(
    folder, pixels, fails=lambda path, number: None, tls=None, tile=256, templates=True,
    version="1.3.0", layer="ortho", systems=("EPSG:3857",), formats=("image/png",), largest=4096,
):  # fmt: skip
    """`fails` gives a status, "cut", "blank" or "exception" for the requests that should go wrong.

    The arguments after `tls` are what its services offer.
    """
    state = SimpleNamespace(requests=[], sent=0, open=0, most_open=0, lock=threading.Lock())

    def picture(corners, size, kind="png"):
        """`corners` are its top left, top right and bottom left, in the raster's pixels."""
        steps = (np.array(corners[1:]) - corners[0]) / np.reshape(size, (2, 1))
        matrix = np.column_stack([*steps, corners[0] + steps.sum(0) / 2 - 0.5])
        drawn = cv2.warpAffine(
            pixels[..., ::-1], matrix, size, flags=cv2.WARP_INVERSE_MAP, borderValue=(255,) * 3
        )
        return cv2.imencode(f".{kind}", drawn)[1].tobytes()

    def tile_at(zoom, column, row):
        cells = np.array([(column, row), (column + 1, row), (column, row + 1)])
        return picture(cells * 256 * 2.0 ** (ZOOM - zoom) - CORNER, (tile, tile))

    def drawn_map(query):
        system, size = (
            query.get("crs" if version == "1.3.0" else "srs"),
            (int(query["width"]), int(query["height"])),
        )
        is_offered = system in systems and query["format"] in formats and max(size) <= largest
        if not is_offered or (query["version"], query["layers"]) != (version, layer):
            return EXCEPTION
        west, south, east, north = map(float, query["bbox"].split(","))
        if (version, system) == ("1.3.0", "EPSG:4326"):
            south, west, north, east = west, south, east, north
        crs = {"CRS:84": "EPSG:4326", "EPSG:900913": MERCATOR}.get(system, system)
        corners = reproject(np.array([(west, north), (east, north), (west, south)]), crs, MERCATOR)
        return picture(np.array([~PLACE @ tuple(own) for own in corners]), size, query["format"][6:])

    def content(path, query):
        if (folder / path[1:]).is_file():
            return (folder / path[1:]).read_bytes()
        if numbers := re.fullmatch(r"/tiles/(\d+)/(\d+)/(\d+).png", path):
            return tile_at(*map(int, numbers.groups()))
        if query.get("request") == "GetTile":
            return tile_at(*(int(query[key]) for key in ("tilematrix", "tilecol", "tilerow")))
        if query.get("request") == "GetMap":
            return drawn_map(query)
        if path == "/WMTSCapabilities.xml" or query.get("service") == "WMTS":
            return _wmts_capabilities(state.root, tile, templates)
        if query.get("service") == "WMS":
            return _wms_capabilities(version, layer, systems, formats, largest)
        return None

    blank = cv2.imencode(".png", np.full((256, 256, 3), 255, np.uint8))[1].tobytes()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            with state.lock:
                state.requests.append(self.path)
                state.open, state.most_open = state.open + 1, max(state.most_open, state.open + 1)
                fault = fails(self.path, len(state.requests))
            url, headers = urlsplit(self.path), {}
            query = {key.lower(): value for key, value in parse_qsl(url.query)}
            body = {"blank": blank, "exception": EXCEPTION}.get(fault) or content(url.path, query)
            status = (
                403
                if query.get("key") != KEY
                else fault
                if isinstance(fault, int)
                else 200
                if body
                else 404
            )
            if status == 200 and (
                asked := re.match(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
            ):
                headers = {"Content-Range": f"bytes {asked[1]}-{asked[2]}/{len(body)}", "ETag": "1"}
                status, body = 206, body[int(asked[1]) : int(asked[2]) + 1]
            headers |= {"Retry-After": 7} if status == 429 else {}
            body = body if status < 300 else b"No."
            with state.lock:
                state.open, state.sent = state.open - 1, state.sent + len(body)
            self.send_response(status)
            for header in (headers | {"Content-Length": len(body)}).items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        state.root = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        try:
            yield state
        finally:
            server.shutdown()
