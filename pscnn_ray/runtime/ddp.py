"""Ray Train around a training loop: workers, checkpoints and progress."""

import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyarrow.fs
import ray.train
import torch
from ray.train.torch import TorchConfig, TorchTrainer, get_device, prepare_model
from torch import nn

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.runtime.cluster import Cluster, use_threads
from pscnn_ray.runtime.memory import reuse_freed_memory
from pscnn_ray.runtime.resources import Request
from pscnn_ray.store import weights
from pscnn_ray.store.run import Run

MAX_FAILURES = 10
WAIT_S = 6 * 3600
"""The other ranks wait this long for rank 0, while it has labels corrected."""


class Rank:
    """One worker's view of a `fit()`."""

    def __init__(self, request: Request, tasks: Request) -> None:
        self.index, self.count = ray.train.get_context().get_world_rank(), request.workers
        self.leads = self.index == 0
        self.device: torch.device = get_device()
        self.tasks = tasks
        use_threads(request.threads)
        reuse_freed_memory()

    def share_of(self, batch: int) -> int:
        return max(2, len(range(self.index, batch, self.count)))  # Batch norm needs two.

    def parallel(self, network: nn.Module) -> nn.Module:
        wrapped: nn.Module = prepare_model(weights.place(network, self.device))
        return wrapped

    def wait_for_all(self) -> None:
        if self.count > 1:
            torch.distributed.barrier()

    def gather(self, value: float) -> list[float]:
        values = [value] * self.count
        if self.count > 1:
            torch.distributed.all_gather_object(values, value)
        return values

    def resume(self) -> dict[str, Any] | None:
        if (checkpoint := ray.train.get_checkpoint()) is None:
            return None
        with checkpoint.as_directory() as folder:
            return dict(torch.load(Path(folder, "state.pt"), self.device, weights_only=True))

    def checkpoint(self, state: dict[str, Any]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            if self.leads:
                torch.save(state, Path(folder, "state.pt"))
            ray.train.report({}, ray.train.Checkpoint.from_directory(folder) if self.leads else None)


def fit(cluster: Cluster, run: Run, stage: str, title: str, loop: Callable[[Run, Rank], None]) -> None:
    """Run `loop` on every worker. It resumes from its last checkpoint, and records its `progress`."""
    request = cluster.capacity.trainers(run.config.workers)
    tasks = cluster.capacity.tasks(waiting=request)
    storage = None
    if files.is_remote(run.folder):
        storage = pyarrow.fs.PyFileSystem(pyarrow.fs.FSSpecHandler(files.filesystem(run.folder)))

    def work() -> None:
        try:
            loop(run, Rank(request, tasks))
        except InputError as error:
            run.record(stage, {"error": str(error)})
            raise

    trainer = TorchTrainer(
        work,
        torch_config=TorchConfig(timeout_s=WAIT_S),
        scaling_config=ray.train.ScalingConfig(
            num_workers=request.workers,
            use_gpu=bool(request.gpus),
            resources_per_worker={"CPU": request.cpus} | ({"GPU": 1} if request.gpus else {}),
        ),
        run_config=ray.train.RunConfig(
            name=stage,
            storage_path=(run / "checkpoints").removeprefix("s3://"),
            storage_filesystem=storage,
            failure_config=ray.train.FailureConfig(max_failures=MAX_FAILURES),
            checkpoint_config=ray.train.CheckpointConfig(num_to_keep=2),
        ),
    )
    finished = threading.Event()
    with cluster.console.bar(title) as update:

        def watch() -> None:
            while not finished.wait(2):
                update(run.findings(stage).get("progress", 0))

        threading.Thread(target=watch, daemon=True).start()
        try:
            trainer.fit()
        except ray.train.TrainingFailedError:
            if error := run.findings(stage).get("error"):
                raise InputError(error) from None
            raise
        finally:
            finished.set()
