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

from pscnn_ray.imagery.grid import HALF_THE_WORLD

KEY, ZOOM = "s3cr3t-key", 18
PIXEL = 2 * HALF_THE_WORLD / 256 / 2**ZOOM
CORNER = 137_625 * 256, 90_299 * 256
PLACE = Affine(
    PIXEL, 0, CORNER[0] * PIXEL - HALF_THE_WORLD, 0, -PIXEL, HALF_THE_WORLD - CORNER[1] * PIXEL
)


def _wmts_capabilities(root):
    matrices = "".join(
        f"<TileMatrix><ows:Identifier>{z}</ows:Identifier>"
        f"<ScaleDenominator>{PIXEL * 2 ** (ZOOM - z) / 0.00028}"
        f"</ScaleDenominator><TopLeftCorner>{-HALF_THE_WORLD} {HALF_THE_WORLD}</TopLeftCorner>"
        f"<TileWidth>256</TileWidth><TileHeight>256</TileHeight>"
        f"<MatrixWidth>{2**z}</MatrixWidth><MatrixHeight>{2**z}</MatrixHeight></TileMatrix>"
        for z in range(ZOOM + 2)
    )
    template = f"{root}/tiles/{{TileMatrix}}/{{TileCol}}/{{TileRow}}.png?key={KEY}"
    return f"""<Capabilities xmlns="http://www.opengis.net/wmts/1.0" version="1.0.0"
        xmlns:ows="http://www.opengis.net/ows/1.1"><Contents>
        <Layer><ows:Identifier>ortho</ows:Identifier><Format>image/png</Format>
        <Style isDefault="true"><ows:Identifier>default</ows:Identifier></Style>
        <TileMatrixSetLink><TileMatrixSet>web</TileMatrixSet></TileMatrixSetLink>
        <ResourceURL format="image/png" resourceType="tile" template="{template}"/></Layer>
        <TileMatrixSet><ows:Identifier>web</ows:Identifier><ows:SupportedCRS>EPSG:3857</ows:SupportedCRS>
        {matrices}</TileMatrixSet></Contents></Capabilities>""".encode()


_WMS_CAPABILITIES = b"""<WMT_MS_Capabilities version="1.1.1"><Capability><Request><GetMap><DCPType><HTTP>
    <Get><OnlineResource xlink:href="http://127.0.0.1/wms"/></Get></HTTP></DCPType></GetMap></Request>
    <Layer><Name>ortho</Name><SRS>EPSG:3857</SRS>
    <LatLonBoundingBox minx="8" miny="48" maxx="10" maxy="49"/>
    </Layer></Capability></WMT_MS_Capabilities>"""


@contextmanager
def site(folder, pixels, fails=lambda path, number: None):
    """`fails` gives a status, "cut" or "blank" for the requests that should go wrong."""
    state = SimpleNamespace(requests=[], sent=0, open=0, most_open=0, lock=threading.Lock())

    def picture(left, top, step, size):
        matrix = np.array([[step, 0, left + step / 2 - 0.5], [0, step, top + step / 2 - 0.5]])
        drawn = cv2.warpAffine(
            pixels[..., ::-1], matrix, size, flags=cv2.WARP_INVERSE_MAP, borderValue=(255,) * 3
        )
        return cv2.imencode(".png", drawn)[1].tobytes()

    def content(path, query):
        if tile := re.fullmatch(r"/tiles/(\d+)/(\d+)/(\d+).png", path):
            zoom, column, row = map(int, tile.groups())
            step = 2.0 ** (ZOOM - zoom)
            return picture(
                column * 256 * step - CORNER[0], row * 256 * step - CORNER[1], step, (256, 256)
            )
        if query.get("request") == "GetMap":
            west, _, east, north = map(float, query["bbox"].split(","))
            size = int(query["width"]), int(query["height"])
            return picture(*~PLACE @ (west, north), (east - west) / size[0] / PIXEL, size)
        if path in ("/wms", "/WMTSCapabilities.xml"):
            return _WMS_CAPABILITIES if path == "/wms" else _wmts_capabilities(state.root)
        return (folder / path[1:]).read_bytes() if (folder / path[1:]).is_file() else None

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            with state.lock:
                state.requests.append(self.path)
                state.open, state.most_open = state.open + 1, max(state.most_open, state.open + 1)
                fault = fails(self.path, len(state.requests))
            url, headers = urlsplit(self.path), {}
            query = {key.lower(): value for key, value in parse_qsl(url.query)}
            body = picture(-999, -999, 1, (256, 256)) if fault == "blank" else content(url.path, query)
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
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        state.root = f"http://127.0.0.1:{server.server_port}"
        try:
            yield state
        finally:
            server.shutdown()
