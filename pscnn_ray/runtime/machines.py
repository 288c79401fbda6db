"""Which machines a running Ray has, or may start."""

from pathlib import Path
from typing import Any

import psutil
import yaml

from pscnn_ray.runtime.resources import Capacity, Machines

_CONFIG_FLAG = "--autoscaling-config="


def survey() -> Capacity:
    import ray

    up = [node for node in ray.nodes() if node["Alive"]]
    head = next(node for node in up if "node:__internal_head__" in node["Resources"])
    session = str(Path(head["RayletSocketName"]).parents[1])
    if Path(session).exists():
        config = _autoscaler_config(session)
    else:
        on_head = ray.remote(_autoscaler_config).options(
            num_cpus=0, resources={"node:__internal_head__": 0.001}
        )
        config = ray.get(on_head.remote(session))
    if config is None:
        return Capacity(tuple(_machines(1, node["Resources"]) for node in up))

    most = config.get("max_workers", 2)  # Ray's default.
    kinds = [_machines(1, head["Resources"])] + [
        _machines(min(most, kind.get("max_workers", most)), kind.get("resources", {}))
        for name, kind in config["available_node_types"].items()
        if name != config["head_node_type"]
    ]
    return Capacity(tuple(kind for kind in kinds if kind.number))


def _machines(number: int, resources: dict[str, float]) -> Machines:
    return Machines(number, resources.get("CPU", 0), resources.get("GPU", 0))


def _autoscaler_config(session: str) -> dict[str, Any] | None:
    """Ray's autoscaler doesn't publish what it may start, so read the file that it was given."""
    for process in psutil.process_iter(["cmdline"]):
        words = process.info["cmdline"] or []
        if f"--logs-dir={session}/logs" in words:
            for word in words:
                if word.startswith(_CONFIG_FLAG):
                    return dict(
                        yaml.safe_load(Path(word.removeprefix(_CONFIG_FLAG)).expanduser().read_text())
                    )
    return None
