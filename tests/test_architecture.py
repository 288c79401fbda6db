"""Imports point one way."""

import ast

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "pscnn_ray"
FILES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})
# fmt: off
TOP_TO_BOTTOM = [
    "__main__", "cli", "commands", "review", "report",
    "analysis", "evaluation", "training", "inventory", "mapping", "runtime",
    "services", "store", "labels", "vectors", "imagery",
    "method", "networks", "arrays", "files", "web", "config", "presets",
    "errors",
]
# fmt: on
FORBIDDEN = {
    "networks": {"ray", "rasterio", "pyarrow"},
    "method": {"ray", "rasterio", "pyarrow"},
    "imagery": {"ray", "torch"},
    "labels": {"ray", "torch"},
    "services": {"ray", "torch"},
    "vectors": {"ray", "torch"},
    "store": {"ray"},
    "inventory": {"ray", "torch"},
    "analysis": {"ray", "torch"},
    "report": {"ray", "torch"},
    "review": {"ray", "torch"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_point_down(path):
    layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    above = TOP_TO_BOTTOM[: TOP_TO_BOTTOM.index(layer)]
    for name in imports(path):
        assert name[0] not in FORBIDDEN.get(layer, ())
        assert not (name[0] == "pscnn_ray" and name[1:] and name[1] in above)


def reached_from(command):
    reached, waiting = set(), [PACKAGE / f"commands/{command}.py"]
    while waiting:
        reached.add(path := waiting.pop())
        for name in imports(path):
            candidates = (
                ROOT.joinpath(*name[:end]).with_suffix(".py") for end in range(2, len(name) + 1)
            )
            waiting += [found for found in candidates if found.exists() and found not in reached]
    return {str(path.relative_to(PACKAGE)) for path in reached}


def test_training_cannot_reach_the_truth():
    reached = reached_from("train")
    assert "training/correct.py" in reached
    assert "evaluation/truth.py" not in reached


def test_mapping_needs_nothing_of_the_review():
    reached = reached_from("map")
    assert "inventory/rule.py" in reached
    assert not [name for name in reached if name.startswith("review/")]
