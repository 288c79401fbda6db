"""This file finds out which machines a running Ray has, or may start."""

import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil
import yaml

from pscnn_ray.runtime.resources import CPU_MACHINE, Capacity, Machines, Request
from pscnn_ray.runtime.waiting import Waiting

_CONFIG_FLAG = "--autoscaling-config="
# Where an autoscaler doesn't say how many machines it may start, pools grow to this many of each kind,
# as far as they can.
UNKNOWN_MACHINES = 32
# An actor on a GPU takes about this much of its machine's memory, and this much of the card's.
ACTOR_BYTES, ACTOR_BYTES_ON_CARD = 2.5e9, 2e9


def survey(wants_gpu: bool, say: Callable[[str], None]) -> Capacity:
    """Return the capacity of the Ray that this process is connected to."""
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
        capacity = _of(up)
        if capacity.cpus and "KUBERNETES_SERVICE_HOST" not in os.environ:
            return capacity
        # KubeRay keeps its limits in Kubernetes, and may be scaled to zero. Ask for a worker, and see.
        Waiting(Request(1, 1, int(wants_gpu), 1), say).for_room(1)
        workers = [node for node in ray.nodes() if node["Alive"] and node["NodeID"] != head["NodeID"]]
        seen = Counter(_of(workers).kinds)
        return Capacity(
            (*_of([head]).kinds, *(k._replace(number=max(n, UNKNOWN_MACHINES)) for k, n in seen.items()))
        )

    most = config.get("max_workers", 2)  # Ray's default.
    kinds = [_machines(1, head["Resources"])] + [
        _machines(min(most, kind.get("max_workers", most)), kind.get("resources", {}))
        for name, kind in config["available_node_types"].items()
        if name != config["head_node_type"]
    ]
    return Capacity(tuple(kind for kind in kinds if kind.number))


def _of(nodes: list[dict[str, Any]]) -> Capacity:
    return Capacity(tuple(_machines(1, node["Resources"]) for node in nodes))


def _machines(number: int, resources: dict[str, float]) -> Machines:
    return Machines(number, resources.get("CPU", 0), resources.get("GPU", 0), CPU_MACHINE in resources)


def _autoscaler_config(session: str) -> dict[str, Any] | None:
    """Read the file that Ray's autoscaler was given, as it doesn't publish what it may start."""
    for process in psutil.process_iter(["cmdline"]):
        words = process.info["cmdline"] or []
        if f"--logs-dir={session}/logs" in words:
            for word in words:
                if word.startswith(_CONFIG_FLAG):
                    return dict(
                        yaml.safe_load(Path(word.removeprefix(_CONFIG_FLAG)).expanduser().read_text())
                    )
    return None


def try_gpu(_: None) -> tuple[str | None, int]:
    """On a worker that was given a GPU, return why torch can't use it, and how many actors it holds."""
    import ray
    import torch

    from pscnn_ray.networks.devices import gpu_fault

    if fault := gpu_fault():
        return fault, 0
    here = ray.get_runtime_context().get_node_id()
    machine = next(node["Resources"] for node in ray.nodes() if node["NodeID"] == here)
    free_on_card = torch.cuda.mem_get_info()[0]
    fit_on_card = free_on_card // ACTOR_BYTES_ON_CARD
    fit_on_machine = machine["memory"] / machine["GPU"] // ACTOR_BYTES
    return None, int(min(fit_on_card, fit_on_machine))
