"""A service's address as the user gave it, taken apart."""

import re
from dataclasses import dataclass
from typing import Self
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from pscnn_ray import web
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.paths import is_image

# We write these parameters ourselves. The others, such as a key, are passed on as they are.
_OUR_PARAMETERS = {
    *("service", "request", "version", "format", "layers", "styles", "crs", "srs", "bbox", "width"),
    *("height", "layer", "style", "tilematrixset", "tilematrix", "tilerow", "tilecol"),
}
# GDAL's spelling of a WMTS layer, which follows the address.
_APPENDED = re.compile(r",(layer|tilematrixset|style)=(\"[^\"]*\"|[^,]*)", re.I)
_ZOOM = re.compile(r"{(z|zoom|tilematrix)}", re.I)
# All that may stand in an address as it is. Spaces and umlauts may not.
_SAFE = "%/:=&?~+!$,;'@()*[]{}"


@dataclass(frozen=True, repr=False)
class Address:
    """It may hold a key, so it is never shown or stored."""

    # This is all before the question mark.
    base: str
    # This part of the query isn't ours to write.
    passed_on: str
    # These are the other parameters, by their names in lower case.
    said: dict[str, str]
    # The kind is "xyz", "wms" or "wmts", or `None` if the address doesn't show it.
    kind: str | None

    @classmethod
    def of(cls, text: str) -> Self | None:
        """Return `None` for a path, and for the address of a raster file."""
        url = re.sub("^wmt?s:", "", text.strip(), flags=re.I)
        if not web.is_web(url):
            return None
        try:
            path = urlsplit(url).path
        except ValueError:
            raise InputError("a web address is malformed (copy it again)") from None
        url = re.sub("%7[BD]", lambda brace: unquote(brace[0]), url, flags=re.I)
        if _ZOOM.search(url):
            base, _, query = url.partition("?")
            return cls(base, query, {}, "xyz")

        said = {key.lower(): unquote(value.strip('"')) for key, value in _APPENDED.findall(url)}
        base, _, query = _APPENDED.sub("", url).partition("?")
        said |= {key.lower(): own for key, own in parse_qsl(query) if key.lower() in _OUR_PARAMETERS}
        others = [
            pair
            for pair in query.split("&")
            if pair and pair.split("=")[0].lower() not in _OUR_PARAMETERS
        ]
        declared = said.get("service", text.strip().partition(":")[0]).lower()
        if declared in ("wms", "wmts"):
            return cls(base, "&".join(others), said, declared)
        if is_image(path):
            return None
        # The last hint counts, as a host that is called "wms" may serve both.
        hints = re.findall("wmts|wms", base.lower())
        kind = "wms" if "layers" in said else hints[-1] if hints else None
        return cls(base, "&".join(others), said, kind)

    @property
    def name(self) -> str:
        """What messages call the service."""
        return f"the {self.kind.upper() if self.kind else 'service'} at {urlsplit(self.base).hostname}"

    @property
    def identity(self) -> list[object]:
        """What tells it from another service. That stays the same when a key is renewed."""
        return [self.base, web.without_secrets(self.passed_on), sorted(self.said.items())]

    def with_parameters(self, **parameters: object) -> str:
        """Return the whole address of a request."""
        ours = urlencode(parameters, safe=":,/", quote_via=quote)
        return joined(self.base, self.passed_on, ours)

    def leading_to(self, url: str) -> str:
        """Return an address from the capabilities, with the user's key if it is on the same host."""
        ours, theirs = urlsplit(self.base), urlsplit(url)
        if theirs.hostname != ours.hostname:
            return url
        # A server behind a proxy often advertises plain HTTP, which would give the key away.
        same_server = theirs.port in (None, ours.port)
        origin = ours if same_server else theirs
        if ours.scheme == "https" != origin.scheme:
            return url
        known = {key.lower() for key, _ in parse_qsl(theirs.query, keep_blank_values=True)}
        keys = [pair for pair in self.passed_on.split("&") if pair.split("=")[0].lower() not in known]
        return joined(f"{origin.scheme}://{origin.netloc}{theirs.path}", theirs.query, *keys)


def joined(url: str, *queries: str) -> str:
    """Return an address with more parameters, and with its spaces and umlauts escaped."""
    base, _, own = url.partition("?")
    query = "&".join(filter(None, (part.strip("&") for part in (own, *queries))))
    origin = "/".join(base.split("/")[:3])
    return origin + quote(base.removeprefix(origin) + f"?{query}" * bool(query), _SAFE)
