"""Text as people save it."""

import codecs
import io
import json
import os
import re
import tomllib
from collections.abc import Iterable
from typing import Any

import charset_normalizer
import yaml

from pscnn_ray import files
from pscnn_ray.config import flatten
from pscnn_ray.errors import InputError

MAX_TEXT_BYTES = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030")


def readings(path: str) -> list[str]:
    """What a file may say, the likeliest first. Only a legacy code page leaves more than one."""
    data = files.read(path, MAX_TEXT_BYTES)
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and data[:200].count(0) > len(data[:200]) // 4:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    texts = _decoded(data, encodings or ["utf-8"])
    if not texts and not encodings:
        guesses = [match.encoding for match in charset_normalizer.from_bytes(data[: 2**20])]
        texts = _decoded(data, [*_CODE_PAGES, *guesses[:3]])
    if not texts or "\0" in texts[0]:
        raise InputError(f"{path}: is not text (save it as UTF-8; a spreadsheet as CSV)")
    return texts


def _decoded(data: bytes, encodings: Iterable[str]) -> list[str]:
    texts = []
    for encoding in encodings:
        try:
            text = data.decode(encoding).replace("\ufeff", "").rstrip("\x1a")
        except UnicodeDecodeError:
            continue
        texts.append(io.StringIO(text, newline=None).read())
    return list(dict.fromkeys(texts))


class _Yaml(yaml.SafeLoader):
    """YAML in which `off` is a word, as `correction.rule` needs, and a key can't come twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        return _unique(self.construct_pairs(node, deep=True))


_Yaml.add_constructor("tag:yaml.org,2002:bool", lambda _, node: node.value.lower())


def _unique(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    keys = [key for key, _ in pairs]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f'"{repeated[0]}" is given twice')
    return dict(pairs)


def read_settings(path: str) -> dict[str, Any]:
    """A YAML, JSON or TOML file's settings, under dotted keys."""
    text = re.sub("[\xa0\u202f]", " ", readings(path)[0])
    try:
        match os.path.splitext(path)[1].lower():
            case ".toml":
                tree = tomllib.loads(text)
            case ".json":
                tree = json.loads(text, object_pairs_hook=_unique)
            case _:
                tree = yaml.load(text.expandtabs(2), _Yaml)
    except (ValueError, TypeError, yaml.YAMLError) as error:
        raise InputError(f"{path}: {' '.join(str(error).split())} (correct the file)") from None
    if not isinstance(tree, dict):
        raise InputError(f"{path}: holds no settings (write `key: value`, as `pscnn settings` does)")
    return flatten(tree)


def parse_setting(assignment: str) -> tuple[str, Any]:
    key, equals, value = assignment.partition("=")
    try:
        if equals:
            return key.strip(), yaml.load(value, _Yaml)
    except (ValueError, TypeError, yaml.YAMLError):
        pass
    raise InputError(f'--set "{assignment}": write KEY=VALUE, such as mapper.rounds=6')
