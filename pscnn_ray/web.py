"""Every web request is made here. An address may hold a key, so only a name without it is stored.

An address with a key is kept in the user's private state folder, so that later commands can read it too.
"""

import hashlib
import logging
import os
import re
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import parse_qsl, unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

import platformdirs
import urllib3

from pscnn_ray.errors import InputError, PassingError

log = logging.getLogger(__name__)

ATTEMPTS = 4
# This is the pause before the second attempt. It doubles with each.
PAUSE_S = 0.5
TIMEOUT_S = 60
# A server that asks for a longer pause is not waited for.
LONGEST_PAUSE_S = 300
PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
AGENT = "pscnn-ray"
# This has the address behind each name. Workers get it with their work, as Ray logs a job's environment.
KNOWN: dict[str, str] = {}
_SECRET = re.compile(r"key|token|sig|secret|pass|auth|credential|expires|policy|^x-|^s[a-z]{1,3}$", re.I)
_FILE = re.compile(r"\.\w{3,4}$")
_TOKEN = re.compile(r"(?<=/)(?=[^/]*\d)(?=[^/]*[A-Za-z])[\w.=-]{20,}(?=/)")
_AUTHORITIES = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")
_IN_REQUEST = ContextVar("in_request", default=False)
Result = TypeVar("Result")

# urllib3 logs whole addresses, so it is silent during our requests.
for _logger in ("connectionpool", "poolmanager", "connection", "util.retry"):
    logging.getLogger(f"urllib3.{_logger}").addFilter(lambda _: not _IN_REQUEST.get())


class NoAnswerError(PassingError):
    """A server could not be reached, or broke off, at every attempt."""


class Reply(NamedTuple):
    """A server's answer."""

    status: int
    # The body is `None` if it was too long, or was not the text that was asked for.
    body: bytes | None


def is_web(path: str) -> bool:
    return path.lower().startswith(("https://", "http://"))


def name_of(address: str) -> str:
    """Return an address without its key. The name stays the same when the key is renewed."""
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
    """Take the usual keys out of a text, for a digest. Other kinds may be left in it."""
    return re.sub(r"([\w-]+)=[^&,<\s]*", lambda pair: "" if _SECRET.search(pair[1]) else pair[0], text)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _file_of(name: str) -> Path:
    return platformdirs.user_state_path("pscnn-ray") / "addresses" / _digest(name)


def address_of(name: str) -> str:
    """Undo `name_of`."""
    if name not in KNOWN and re.search(r"/~[0-9a-f]{8}/", name):
        try:
            KNOWN[name] = _file_of(name).read_text()
        except OSError:
            raise InputError(
                f"{name}: its key is not on this machine (give `pscnn map` its address)"
            ) from None
    return KNOWN.get(name, name)


def beside(name: str, other: str) -> str:
    """Return the address of another file in a file's folder, or under that, with the same key."""
    base, _, query = address_of(name).partition("?")
    relative = other.removeprefix(name.rpartition("/")[0])
    return f"{base.rpartition('/')[0]}{relative}" + f"?{query}" * bool(query)


@cache
def _connections(proxy: str | None, authorities: tuple[str, ...]) -> urllib3.PoolManager:
    """Return a pool that trusts the system's certificate authorities, and those in the given files."""
    context = ssl.create_default_context()
    for path in authorities:
        try:
            context.load_verify_locations(**{"capath" if os.path.isdir(path) else "cafile": path})
        except OSError:
            raise InputError(
                f"{path}: holds no certificates (correct SSL_CERT_FILE or REQUESTS_CA_BUNDLE)"
            ) from None
    options: dict[str, Any] = {
        "maxsize": 4,
        "block": True,
        "timeout": TIMEOUT_S,
        "ssl_context": context,
        "retries": urllib3.Retry(
            None, connect=0, read=0, other=0, redirect=5, respect_retry_after_header=False
        ),
    }
    if proxy is None:
        return urllib3.PoolManager(**options)
    parts = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
    login = {}
    if parts.username:
        user = unquote(f"{parts.username}:{parts.password or ''}")
        login = urllib3.make_headers(proxy_basic_auth=user)
    address = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
    return urllib3.ProxyManager(address, proxy_headers=login, proxy_ssl_context=context, **options)


def _request(
    name: str, address: str, headers: dict[str, str], read: Callable[[urllib3.BaseHTTPResponse], Result]
) -> Result:
    """Send a GET, again after a passing failure, and `read` its response.

    Errors never quote the address.
    """
    parts, headers = urlsplit(address), headers | {"User-Agent": AGENT}
    host = parts.netloc.rpartition("@")[2]
    if parts.username:
        headers |= urllib3.make_headers(basic_auth=unquote(f"{parts.username}:{parts.password or ''}"))
    proxy = None if proxy_bypass(host) else getproxies().get(parts.scheme)
    pool = _connections(proxy, tuple(filter(None, map(os.environ.get, _AUTHORITIES))))
    url, silence = parts._replace(netloc=host).geturl(), _IN_REQUEST.set(True)
    try:
        for attempt in range(1, ATTEMPTS + 1):
            pause, response = PAUSE_S * 2 ** (attempt - 1), None
            try:
                # It is not preloaded, as a server that ignores a range would send the whole file.
                response = pool.request("GET", url, headers=headers, preload_content=False)
                if response.status not in PASSING_STATUSES or attempt == ATTEMPTS:
                    return read(response)
                pause = max(pause, _pause_asked_for(name, response))
            except urllib3.exceptions.HTTPError as error:
                _raise_if_lasting(name, error)
            finally:
                if response is not None:
                    if not response.isclosed():  # type: ignore[attr-defined]
                        response.close()
                    response.release_conn()
            if attempt < ATTEMPTS:
                cause = f"HTTP {response.status}" if response else "no answer"
                log.debug("%s: %s at attempt %d, so waiting %.1f s", name, cause, attempt, pause)
                time.sleep(pause)
    finally:
        _IN_REQUEST.reset(silence)
    raise NoAnswerError(f"{name}: its server doesn't answer (check the address and the network)")


def _pause_asked_for(name: str, response: urllib3.BaseHTTPResponse) -> float:
    pause = 0.0
    with suppress(urllib3.exceptions.InvalidHeader):
        pause = urllib3.Retry().get_retry_after(response) or 0
    if pause > LONGEST_PAUSE_S:
        raise PassingError(
            f"{name}: its server asks for a pause of {pause / 60:.0f} minutes (wait that long)"
        )
    return pause


def _raise_if_lasting(name: str, error: Exception) -> None:
    """Raise the failures that another attempt would only repeat."""
    cause = getattr(error, "reason", error)
    if isinstance(cause, urllib3.exceptions.SSLError) and "CERTIFICATE_VERIFY_FAILED" in str(cause):
        raise PassingError(
            f"{name}: its certificate can't be verified (if your company has its own authority, "
            "name its file in SSL_CERT_FILE)"
        ) from None
    if "Tunnel connection failed: 407" in str(cause):
        raise _proxy_refuses(name) from None


def _proxy_refuses(name: str) -> PassingError:
    return PassingError(
        f"{name}: the proxy asks for a password (set HTTPS_PROXY and HTTP_PROXY to "
        "http://USER:PASSWORD@HOST:PORT)"
    )


def get(name: str, address: str, limit: int, only_text: bool = False) -> Reply:
    """Return a reply of up to `limit` bytes. With `only_text`, a binary file is dropped at its start."""

    def read(response: urllib3.BaseHTTPResponse) -> Reply:
        if response.status == 407:
            raise _proxy_refuses(name)
        body = b""
        for chunk in response.stream(2**18):
            body += chunk
            if len(body) > limit or (only_text and b"\0" in body[:4096]):
                return Reply(response.status, None)
        return Reply(response.status, body)

    return _request(name, address, {"Accept-Encoding": "gzip"}, read)


def fetch(name: str, address: str, start: int, stop: int) -> tuple[bytes, int, str]:
    """Return a range of a file's bytes, the file's size and its stamp."""
    wanted = {"Range": f"bytes={start}-{stop - 1}"}
    return _request(name, address, wanted, lambda response: _content(name, response))


def _content(name: str, response: urllib3.BaseHTTPResponse) -> tuple[bytes, int, str]:
    status, headers = response.status, response.headers
    size = headers.get("Content-Range", "").rpartition("/")[2]
    if status in (404, 410, 416):
        raise FileNotFoundError(name)
    if status == 407:
        raise _proxy_refuses(name)
    if status in (401, 403):
        raise PermissionError(f"{name}: its server refuses with HTTP {status}")
    if status == 200 or (status == 206 and not size.isdigit()):
        raise InputError(f"{name}: its server gives no byte ranges (download the file, and give that)")
    if status != 206:
        raise PassingError(f"{name}: its server fails with HTTP {status} (try again later)")
    return response.read(), int(size), f"{size}-{headers.get('ETag') or headers.get('Last-Modified')}"


def stamp(name: str) -> str:
    return fetch(name, address_of(name), 0, 1)[2]
