"""Each JSON file says which format it is in."""

from typing import Any

from pscnn_ray import files
from pscnn_ray.errors import InputError

FORMAT_VERSION = 3


def write_versioned(path: str, content: dict[str, Any]) -> None:
    """Write a JSON file with today's format version."""
    files.write_json(path, {"format_version": FORMAT_VERSION, **content})


def read_with_version(path: str) -> tuple[int, dict[str, Any]]:
    """Return a file's format and its content. One from a newer release is refused."""
    content = files.read_json(path)
    version = content.pop("format_version", None) if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path}: was not written by pscnn (check the path)")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: has format {version}, from a newer pscnn-ray (upgrade this one)")
    return version, content


def read_versioned(path: str) -> dict[str, Any]:
    """Return the content of a file that reads alike in every version so far."""
    return read_with_version(path)[1]
