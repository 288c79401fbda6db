"""Settings are read as people write them, in a file for `--config` or as `--set KEY=VALUE`."""

import json
import os
import re
import tomllib
from typing import Any

import yaml

from pscnn_ray import files
from pscnn_ray.config import flatten
from pscnn_ray.errors import InputError


class _Yaml(yaml.SafeLoader):
    """YAML in which `off` is a word, as `correction.rule` needs, and no key is blank or repeated."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        for key, value in node.value:
            if value.value == "":
                raise ValueError(f'"{key.value}" has no value; to do without, write null')
        return _unique(self.construct_pairs(node, deep=True))


_Yaml.add_constructor("tag:yaml.org,2002:bool", lambda _, node: node.value.lower())


def _unique(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    keys = [key for key, _ in pairs]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f'"{repeated[0]}" is given twice')
    return dict(pairs)


def read_settings(path: str) -> dict[str, Any]:
    """Return the settings of a YAML, JSON or TOML file, under dotted keys."""
    text = re.sub("[\xa0\u202f]", " ", files.read_text(path))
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
    """Split `KEY=VALUE`, whose value is read as YAML."""
    key, _, value = assignment.partition("=")
    try:
        if value.strip():
            return key.strip(), yaml.load(value, _Yaml)
    except (ValueError, TypeError, yaml.YAMLError):
        pass
    raise InputError(
        f'--set "{assignment}": write KEY=VALUE, such as mapper.rounds=6 or opinion.weights=null'
    )
