"""A service is asked what it offers. OWSLib reads the answer, but makes no request itself."""

import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from lxml import etree
from owslib.wms import WebMapService
from owslib.wmts import WebMapTileService

from pscnn_ray import web
from pscnn_ray.errors import InputError
from pscnn_ray.services.address import Address, joined

# A country's service may list thousands of layers.
MAX_BYTES = 64 * 2**20
_ROOTS = {"WMS_Capabilities": "1.3.0", "WMT_MS_Capabilities": "1.1.1", "Capabilities": "1.0.0"}


class Capabilities(NamedTuple):
    """What a service offers."""

    # The kind is "wms" or "wmts".
    kind: str
    version: str
    # This is OWSLib's account of it.
    service: Any
    # These are the greatest width and height of a picture, where a WMS states them.
    largest: tuple[int | None, int | None]


class Refusal(NamedTuple):
    """What a server said in place of its capabilities."""

    cause: str
    is_file: bool = False


def ask(address: Address) -> Capabilities | Refusal:
    """Return the first capabilities that the server gives, or else its first refusal."""
    refusals = []
    for url in _places_to_ask(address):
        reply = web.get(address.name, url, MAX_BYTES, only_text=True)
        if reply.status == 200 and reply.body is None:
            return Refusal("a file", is_file=True)
        parser = etree.XMLParser(recover=True, resolve_entities=False, no_network=True)
        root = etree.fromstring((reply.body or b"").lstrip() or b"<empty/>", parser)
        if reply.status == 200 and root is not None and root.tag.rpartition("}")[2] in _ROOTS:
            return _parsed(address, root)
        refusals.append(Refusal(cause_of(reply)))
        if reply.status in (401, 403, 407) or reply.status >= 500:
            break
    return refusals[0]


def cause_of(reply: web.Reply) -> str:
    """Say what is wrong with a reply. The server's own words are left out, as they may quote the key."""
    code = re.search(rb"<[^>]*Exception\s[^>]*[cC]ode=[\"'](\w{1,40})[\"']", reply.body or b"")
    if reply.status != 200:
        return f"HTTP {reply.status}" + (f" ({code[1].decode()})" if code else "")
    return f"the error {code[1].decode()}" if code else "nothing that can be read"


def _places_to_ask(address: Address) -> Iterator[str]:
    if address.base.lower().endswith(".xml"):
        yield address.with_parameters()
        return
    if address.kind != "wmts":
        # A server should answer with a version that it has, but some answer with an error.
        for version in dict.fromkeys([address.said.get("version", "1.3.0"), "1.3.0", "1.1.1"]):
            yield address.with_parameters(SERVICE="WMS", REQUEST="GetCapabilities", VERSION=version)
    if address.kind != "wms" or "layers" not in address.said:
        yield address.with_parameters(SERVICE="WMTS", REQUEST="GetCapabilities", VERSION="1.0.0")
        folder = address.base.rstrip("/").removesuffix("/1.0.0")
        yield joined(f"{folder}/1.0.0/WMTSCapabilities.xml", address.passed_on)


def _parsed(address: Address, root: Any) -> Capabilities:
    namespace, brace, tag = root.tag.rpartition("}")
    version = _ROOTS[tag]
    if tag != "Capabilities" and root.find("{*}Service") is None:
        etree.SubElement(root, f"{namespace}{brace}Service")  # OWSLib insists on it.
    # Written again, it is well formed even if the server's was not.
    etree.strip_elements(root, "{*}DCPType", "{*}LegendURL", "{*}MetadataURL", "{*}Attribution")
    xml = etree.tostring(root)
    try:
        with warnings.catch_warnings(action="ignore"):
            if tag == "Capabilities":
                return Capabilities("wmts", version, WebMapTileService("", xml=xml), (None, None))
            service = WebMapService("", version, xml)
        width, height = (root.findtext(f"{{*}}Service/{{*}}Max{side}") for side in ("Width", "Height"))
        return Capabilities("wms", version, service, (int(width or 0) or None, int(height or 0) or None))
    except (AttributeError, KeyError, TypeError, ValueError, etree.XMLSyntaxError):
        raise InputError(
            f"{address.name}: its capabilities can't be read (give another of the publisher's addresses)"
        ) from None


def chosen_layer(address: Address, offered: list[str], wanted: str | None, how: str) -> str:
    """Return the layer that the user named, or the only one. `how` says how to name one."""
    if wanted in offered or (wanted is None and len(offered) == 1):
        return wanted or offered[0]
    lacks = f'has no layer "{wanted}", but' if wanted else "has the layers"
    raise InputError(f"{address.name}: {lacks} {', '.join(sorted(offered)[:30])} ({how})")
