"""Web addresses, which may hold a key. Each goes by a name that holds none, and only that is stored.

An address with a key is kept in the user's private state folder, so that later commands can read it too.
"""

import hashlib
import os
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

import platformdirs
import urllib3

from pscnn_ray.errors import InputError, PassingError

ATTEMPTS = 4
PAUSE_S = 0.5
"""Before the second attempt. It doubles with each."""
TIMEOUT_S = 60
AGENT = "pscnn-ray"
KNOWN: dict[str, str] = {}
"""The address behind each name. Workers get it with their work, as Ray logs a job's environment."""
_SECRET = re.compile(r"key|token|sig|secret|pass|auth|credential|expires|policy|^x-|^s[a-z]{1,3}$", re.I)
_FILE = re.compile(r"\.\w{3,4}$")
_TOKEN = re.compile(r"(?<=/)(?=[^/]*\d)(?=[^/]*[A-Za-z])[\w.=-]{20,}(?=/)")


def is_web(path: str) -> bool:
    return path.lower().startswith(("https://", "http://"))


def name_of(address: str) -> str:
    """The same after its key is renewed."""
    if address in KNOWN or re.search(r"/~[0-9a-f]{8}/", address):
        return address
    try:
        parts = urlsplit(address)
    except ValueError:
        raise InputError("a web address is malformed (copy it again)") from None
    host, (folder, _, file) = parts.netloc.rpartition("@")[2], parts.path.rpartition("/")
    if host == parts.netloc and not parts.query and not _TOKEN.search(parts.path):
        return address
    # Where the path names no file, any parameter may be what tells two apart.
    lasting = [
        pair
        for pair in parse_qsl(parts.query, True)
        if "." not in file or not _SECRET.search(pair[0]) or _FILE.search(pair[1])
    ]
    name = f"{parts.scheme}://{host}/~{_digest(repr([folder, lasting]))[:8]}/{file}"
    KNOWN[name] = address
    with suppress(OSError):  # Only later commands need it.
        _file_of(name).parent.mkdir(0o700, parents=True, exist_ok=True)
        with open(os.open(_file_of(name), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as stored:
            stored.write(address)
    return name


def without_secrets(text: str) -> str:
    """For a digest. Other kinds of key may be left in it."""
    return re.sub(r"([\w-]+)=[^&,<\s]*", lambda pair: "" if _SECRET.search(pair[1]) else pair[0], text)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _file_of(name: str) -> Path:
    return platformdirs.user_state_path("pscnn-ray") / "addresses" / _digest(name)


def address_of(name: str) -> str:
    if name not in KNOWN and re.search(r"/~[0-9a-f]{8}/", name):
        try:
            KNOWN[name] = _file_of(name).read_text()
        except OSError:
            raise InputError(
                f"{name}: its key is not on this machine (give `pscnn map` its address)"
            ) from None
    return KNOWN.get(name, name)


def beside(name: str, other: str) -> str:
    """The address of another file in its folder, or under that, with the same key."""
    base, _, query = address_of(name).partition("?")
    relative = other.removeprefix(name.rpartition("/")[0])
    return f"{base.rpartition('/')[0]}{relative}" + f"?{query}" * bool(query)


@cache
def _connections(scheme: str, host: str) -> urllib3.PoolManager:
    retries = urllib3.Retry(
        ATTEMPTS,
        backoff_factor=PAUSE_S,
        status_forcelist=(408, 429, 500, 502, 503, 504),
        raise_on_status=False,
    )
    options: dict[str, Any] = {"maxsize": 4, "block": True, "retries": retries, "timeout": TIMEOUT_S}
    proxy = None if proxy_bypass(host) else getproxies().get(scheme)
    return urllib3.ProxyManager(proxy, **options) if proxy else urllib3.PoolManager(**options)


def fetch(name: str, address: str, start: int, stop: int) -> tuple[bytes, int, str]:
    """A range of bytes, the file's size and its stamp. Errors never quote the address."""
    parts, headers = urlsplit(address), {"Range": f"bytes={start}-{stop - 1}", "User-Agent": AGENT}
    if parts.username:
        headers |= urllib3.make_headers(basic_auth=unquote(f"{parts.username}:{parts.password or ''}"))
    for _ in range(ATTEMPTS):
        try:
            # Not preloaded: a server that ignores the range would send it all.
            response = _connections(parts.scheme, parts.hostname or "").request(
                "GET", address, headers=headers, preload_content=False
            )
            try:
                return _content(name, response)
            finally:
                if not response.isclosed():  # type: ignore[attr-defined]
                    response.close()
                response.release_conn()
        except urllib3.exceptions.ProtocolError:  # Cut short.
            continue
        except urllib3.exceptions.HTTPError:
            break
    raise PassingError(f"{name}: its server doesn't answer (check the address and the network)")


def _content(name: str, response: urllib3.BaseHTTPResponse) -> tuple[bytes, int, str]:
    status, headers = response.status, response.headers
    size = headers.get("Content-Range", "").rpartition("/")[2]
    if status in (404, 410, 416):
        raise FileNotFoundError(name)
    if status in (401, 403):
        raise PermissionError(f"{name}: its server refuses with HTTP {status}")
    if status == 200 or (status == 206 and not size.isdigit()):
        raise InputError(f"{name}: its server gives no byte ranges (download the file, and give that)")
    if status != 206:
        raise PassingError(f"{name}: its server fails with HTTP {status} (try again later)")
    return response.read(), int(size), f"{size}-{headers.get('ETag') or headers.get('Last-Modified')}"


def stamp(name: str) -> str:
    return fetch(name, address_of(name), 0, 1)[2]
