"""Map solar panels in aerial imagery from yes/no tile labels."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pscnn_ray.errors import InputError

if TYPE_CHECKING:
    from pscnn_ray.commands.changes import changes
    from pscnn_ray.commands.compare import compare
    from pscnn_ray.commands.evaluate import evaluate
    from pscnn_ray.commands.map import map_images
    from pscnn_ray.commands.review import open_review, serve_review
    from pscnn_ray.commands.totals import totals
    from pscnn_ray.commands.train import train
    from pscnn_ray.config import Config
    from pscnn_ray.mapping.model import load_model

__version__ = "0.3.0"
__all__ = [
    "Config",
    "InputError",
    "changes",
    "compare",
    "evaluate",
    "load_model",
    "map_images",
    "open_review",
    "serve_review",
    "totals",
    "train",
]

_HOMES = {
    "Config": "config",
    "changes": "commands.changes",
    "open_review": "commands.review",
    "serve_review": "commands.review",
    "totals": "commands.totals",
    "compare": "commands.compare",
    "evaluate": "commands.evaluate",
    "load_model": "mapping.model",
    "map_images": "commands.map",
    "train": "commands.train",
}


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that `pscnn --help` answers at once."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
