"""An `--out` folder: one command at a time, and never another command's leftovers."""

import hashlib
import json
import os
import shlex
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pscnn_ray import files
from pscnn_ray.config import flatten
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.paths import OUTPUT_MARKER
from pscnn_ray.store.lock import locked

FORMAT_VERSION = 1
KNOWN_BY_STAMP = ("labels", "imagery")
"""Parts of a recipe that know images by path, size and time, as reading them all would take hours."""


def write_versioned(path: str, content: dict[str, Any]) -> None:
    files.write_json(path, {"format_version": FORMAT_VERSION, **content})


def read_versioned(path: str) -> dict[str, Any]:
    content = files.read_json(path)
    version = content.pop("format_version", None) if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path}: was not written by pscnn (check the path)")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: has format {version}, from a newer pscnn-ray (upgrade this one)")
    return dict(content)


def digest(items: Iterable[object]) -> str:
    total = hashlib.blake2b(digest_size=12)
    for item in items:
        total.update(item if isinstance(item, bytes) else repr(item).encode())
    return total.hexdigest()


@contextmanager
def claim(
    out: str, recipe: dict[str, Any], owned: Sequence[str], inputs: Iterable[str], overwrite: bool
) -> Iterator[None]:
    """Hold `out` for a command that writes the entries `owned`. The same `recipe` resumes."""
    _keep_inputs_safe(out, owned, inputs)
    marker = f"{out}/{OUTPUT_MARKER}"
    recipe = json.loads(json.dumps(recipe))
    with locked(out):
        earlier = read_versioned(marker) if files.exists(marker) else {"recipe": None, "owned": []}
        for name in set(owned) - set(earlier["owned"]):
            if files.exists(f"{out}/{name}"):
                raise InputError(f"{out}/{name}: is in the way (move it, or choose another --out)")
        if earlier["recipe"] and overwrite:
            _keep_inputs_safe(out, earlier["owned"], inputs)
            # First forget the recipe, so that a kill from here on can't leave half a result valid.
            release(out)
            earlier["recipe"] = None
        if earlier["recipe"] is None:
            for name in earlier["owned"]:
                if os.path.basename(name) == name and name not in ("", ".", ".."):
                    files.remove(f"{out}/{name}")
            write_versioned(marker, {"recipe": recipe, "owned": list(owned)})
        elif earlier["recipe"] != recipe:
            raise InputError(f"{out}: {_difference(flatten(earlier['recipe']), flatten(recipe))}")
        files.sweep(out)
        yield


def _difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    changed = next(key for key in new | old if old.get(key) != new.get(key))
    hint = ", or images moved or saved again since" if changed in KNOWN_BY_STAMP else ""
    fixes = "choose another --out, or replace them with --overwrite"
    part, _, key = changed.partition(".")
    # After an upgrade that changes a default, the user has never seen the old value.
    if part == "settings" and changed in old and changed in new:
        fixes = f"go on with --set {shlex.quote(f'{key}={json.dumps(old[changed])}')}, {fixes}"
    return f"holds results made with other {changed.replace('.', ': ', 1)}{hint} ({fixes})"


def release(out: str) -> None:
    """Mark what `out` holds as worth nothing: the next command clears it."""
    marker = f"{out}/{OUTPUT_MARKER}"
    write_versioned(marker, read_versioned(marker) | {"recipe": None})


def _keep_inputs_safe(out: str, owned: Sequence[str], inputs: Iterable[str]) -> None:
    def real(path: str) -> str:
        return (path if files.is_remote(path) else os.path.realpath(path)) + "/"

    targets = tuple(real(f"{out}/{name}") for name in owned)
    for path in inputs:
        if real(path).startswith(targets):
            raise InputError(f"{path}: is an input, and would be overwritten (choose another --out)")
