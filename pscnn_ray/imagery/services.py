"""WMS, WMTS and XYZ services, as rasters that GDAL's own drivers open."""

import logging
import math
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape

import numpy as np
import pyproj
import rasterio
import shapely

from pscnn_ray import files, web
from pscnn_ray.errors import InputError, PassingError
from pscnn_ray.imagery.gdal import Dataset, environment, is_gdals
from pscnn_ray.imagery.georeference import own_grid
from pscnn_ray.imagery.grid import (
    HALF_THE_WORLD,
    LON_LAT,
    MERCATOR,
    degrees_a_metre,
    moved,
    standard_crs,
)

WMS_BLOCK = 1024
DEEPEST_ZOOM = 22
_SETTINGS = {
    "GDAL_ENABLE_WMS_CACHE": "NO",
    "GDAL_MAX_CONNECTIONS": "1",
    "GDAL_HTTP_USERAGENT": web.AGENT,
    "GDAL_HTTP_TIMEOUT": str(web.TIMEOUT_S),
}
_REQUEST = (
    "service",
    "request",
    "version",
    "layers",
    "styles",
    "crs",
    "srs",
    "bbox",
    "width",
    "height",
    "format",
)
"""What GDAL says itself. The address's other parameters, such as a key, are passed on."""


@contextmanager
def quietly() -> Iterator[None]:
    """rasterio logs GDAL's errors, which quote the address with its key."""
    logger = logging.getLogger("rasterio")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)


def kind_of(address: str) -> str | None:
    lower = unquote(address).lower()
    if not web.is_web(re.sub("^wmt?s:", "", lower)):
        return None
    if all(re.search(rf"{{-?{axis}}}", lower) for axis in "xyz"):
        return "xyz"
    for kind in ("wmts", "wms"):
        if re.search(
            rf"^{kind}:|[?&]service={kind}\b|{kind}capabilities\.xml|/{kind}(server)?/?(\?|$)", lower
        ):
            return kind
    return "wms" if re.search("[?&]layers=", lower) else None


@dataclass(frozen=True)
class Service:
    name: str
    """For messages: its kind and its host."""
    description: str = field(repr=False)
    level: int | None = None
    """The overview to read, for a service that is opened at its finest."""

    @classmethod
    def of(cls, address: str, boundary: shapely.Geometry, gsd: float | None, crs: str | None) -> Self:
        kind, url = kind_of(address), re.sub("^wmt?s:", "", address, flags=re.I)
        name = f"the {str(kind).upper()} at {urlsplit(url).hostname}"
        if gsd is None or not 0.02 <= gsd <= 2:
            raise InputError(f"{name}: needs a resolution of 0.02 to 2 metres a pixel (give --gsd 0.2)")
        if kind == "xyz":
            return cls(name, _xyz(url, boundary, gsd))
        if kind == "wms":
            return cls(name, _wms(name, url, boundary, gsd, crs))
        return cls(name, f"WMTS:{url}")._nearest(boundary, gsd)

    @contextmanager
    def opened(self) -> Iterator[Dataset]:
        level = {} if self.level is None else {"overview_level": self.level}
        with environment(), rasterio.Env(**_SETTINGS):
            dataset = patiently(lambda: rasterio.open(self.description, **level))
            if isinstance(dataset, str):
                raise self.fault(dataset)
            with dataset:
                yield dataset

    def fault(self, cause: str) -> PassingError:
        return PassingError(f"{self.name} answers with {cause} (check its address, layer and key)")

    def _nearest(self, boundary: shapely.Geometry, gsd: float) -> Self:
        with self.opened() as dataset:
            if not dataset.count:
                names = sorted(
                    {n for own in dataset.subdatasets for n in re.findall(r",layer=\"?([^,\"]+)", own)}
                )
                raise InputError(
                    f"{self.name}: has the layers {', '.join(names[:30])} (append ,layer=NAME)"
                )
            grid = own_grid(dataset)
            middle = grid.to_pixels(shapely.get_coordinates(boundary.centroid), LON_LAT)[0]
            sizes = np.linalg.norm(grid.steps(middle)[0]) * np.array([1, *dataset.overviews(1)])
        level = int(np.abs(np.log(sizes / gsd)).argmin())
        return type(self)(self.name, self.description, level - 1 if level else None)

    def digest(self, boundary: shapely.Geometry) -> str:
        """The same after its key is renewed."""
        return files.digest([web.without_secrets(self.description), self.level, boundary.wkb])[:12]


def patiently(request: Callable[[], Any]) -> Any:
    """Its result or, after a few attempts with longer and longer pauses, the cause as text."""
    for attempt in range(web.ATTEMPTS):
        time.sleep(web.PAUSE_S * 2 ** (attempt - 1) if attempt else 0)
        try:
            return request()
        except Exception as error:
            if not is_gdals(error):
                raise
            cause = _cause_of(error)
    return cause


def _cause_of(error: BaseException | None) -> str:
    """Safe to show, as GDAL's own words are not."""
    said = ""
    while error:
        said, error = f"{said} {error}", error.__cause__
    if status := re.search(r"HTTP (?:status code|error code ?): ([1-5]\d\d)", said):
        return f"HTTP {status[1]}"
    if code := re.search(r"exception code '(\w+)'", said):
        return f"the error {code[1]}"
    return "nothing that can be read"


def _element(name: str, **children: object) -> str:
    return f"<{name}>{_fields(**children)}</{name}>"


def _fields(**children: object) -> str:
    return "".join(f"<{name}>{escape(str(value))}</{name}>" for name, value in children.items())


def _description(kind: str, service: str, window: str, crs: str, block: int) -> str:
    rest = _fields(
        Projection=crs, BlockSizeX=block, BlockSizeY=block, BandsCount=4, ZeroBlockHttpCodes="204,404"
    )
    return f'<GDAL_WMS><Service name="{kind}">{service}</Service>{window}{rest}</GDAL_WMS>'


def _xyz(url: str, boundary: shapely.Geometry, gsd: float) -> str:
    url = re.sub("%7D", "}", re.sub("%7B", "{", url, flags=re.I), flags=re.I).replace("{s}", "a")
    at_zoom_0 = 2 * HALF_THE_WORLD / 256 * math.cos(math.radians(boundary.centroid.y))
    window = _element(
        "DataWindow",
        UpperLeftX=-HALF_THE_WORLD, UpperLeftY=HALF_THE_WORLD,
        LowerRightX=HALF_THE_WORLD, LowerRightY=-HALF_THE_WORLD,
        TileLevel=min(DEEPEST_ZOOM, round(math.log2(at_zoom_0 / gsd))), TileCountX=1, TileCountY=1,
        YOrigin="bottom" if "{-y}" in url else "top",
    )  # fmt: skip
    template = re.sub(r"\$?{-?([xyz])}", lambda axis: "${" + axis[1].lower() + "}", url, flags=re.I)
    return _description("TMS", _fields(ServerUrl=template), window, MERCATOR, 256)


def _wms(name: str, url: str, boundary: shapely.Geometry, gsd: float, crs: str | None) -> str:
    base, _, query = url.partition("?")
    said = {key.lower(): value for key, value in parse_qsl(query)}
    passed_on = [
        pair for pair in query.split("&") if pair and pair.partition("=")[0].lower() not in _REQUEST
    ]
    url, version = f"{base}?{'&'.join(passed_on)}", said.get("version", "1.1.1")
    layers = said.get("layers") or _only_layer(name, url)
    if not (crs := standard_crs(crs or said.get("crs") or said.get("srs") or MERCATOR)):
        raise InputError(f"{name}: its address names no known coordinate system (give --crs EPSG:N)")
    system, middle = pyproj.CRS(crs), boundary.centroid
    step = gsd * system.axis_info[0].unit_conversion_factor ** -1 * np.ones(2)
    if system.is_geographic or crs == MERCATOR:  # Their units are not the ground's.
        metre = shapely.Point(degrees_a_metre(middle.y) + middle.coords[0])
        step = gsd * np.ptp(
            shapely.get_coordinates(moved(np.array([middle, metre]), LON_LAT, crs)), axis=0
        )
        step = step if system.is_geographic else step[[0, 0]]
    # On a grid of whole pixels from the origin, so that another boundary gets the same pixels.
    bounds = np.reshape(moved(boundary, LON_LAT, crs).bounds, (2, 2)) / step
    margin = 64 / gsd
    low, high = np.floor(bounds[0] - margin), np.ceil(bounds[1] + margin)
    size = np.ceil((high - low) / WMS_BLOCK) * WMS_BLOCK
    (left, bottom), (right, top), (width, height) = low * step, (low + size) * step, size.astype(int)
    window = _element(
        "DataWindow",
        UpperLeftX=left,
        UpperLeftY=top,
        LowerRightX=right,
        LowerRightY=bottom,
        SizeX=width,
        SizeY=height,
    )
    is_north_first = version >= "1.3" and system.axis_info[0].direction == "north"
    service = _fields(
        Version=version, ServerUrl=url, Layers=layers, Styles=said.get("styles", ""),
        ImageFormat=said.get("format", "image/png"), BBoxOrder="yxYX" if is_north_first else "xyXY",
        **{"CRS" if version >= "1.3" else "SRS": crs},
    )  # fmt: skip
    return _description("WMS", service, window, crs, WMS_BLOCK)


def _only_layer(name: str, url: str) -> str:
    with Service(name, f"WMS:{url}&SERVICE=WMS&REQUEST=GetCapabilities").opened() as dataset:
        offered = dataset.tags(ns="SUBDATASETS").values()
    layers = sorted({unquote(layer) for own in offered for layer in re.findall("&LAYERS=([^&]+)", own)})
    if len(layers) != 1:
        raise InputError(
            f"{name}: has the layers {', '.join(layers[:30])} (add LAYERS=NAME to its address)"
        )
    return str(layers[0])
