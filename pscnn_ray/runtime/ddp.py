"""Ray Train gives a training loop its workers and checkpoints, and this file handles its failures.

Ray is imported late, as it reads the settings of a private start only as it loads.
"""

import sys
import tempfile
from collections.abc import Callable
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, TypeVar, cast

import pyarrow.fs
import torch
from torch import nn

from pscnn_ray import files
from pscnn_ray.errors import explained
from pscnn_ray.networks.shared_norm import share_batch_norm
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.memory import reuse_freed_memory
from pscnn_ray.runtime.resources import Request
from pscnn_ray.runtime.tasks import Setup
from pscnn_ray.runtime.waiting import Waiting
from pscnn_ray.store import weights

Result = TypeVar("Result")
MAX_FAILURES = 10
# Workers wait this long for each other, while labels are corrected.
WAIT_S = 6 * 3600


class Rank:
    """One worker's view of a `fit()`. It has the number `index` of `count`, and the first one leads."""

    def __init__(self, setup: Setup, tasks: Request) -> None:
        import ray.train.torch

        self.train = ray.train
        self.index, self.count = self.train.get_context().get_world_rank(), setup.request.workers
        self.leads = self.index == 0
        self.device: torch.device = self.train.torch.get_device()
        self.tasks = tasks
        setup()
        reuse_freed_memory()

    def share_of(self, *kinds: int) -> list[int]:
        """Count its tiles of each kind in a batch. They are dealt in turn, so the whole stays."""
        ends = list(accumulate(kinds, initial=0))
        return [sum(n % self.count == self.index for n in range(*pair)) for pair in pairwise(ends)]

    def parallel(self, network: nn.Module) -> nn.Module:
        """Wrap a network so that the workers share its gradients and its batch norm."""
        if self.count > 1:
            share_batch_norm(network)
        wrapped: nn.Module = self.train.torch.prepare_model(weights.place(network, self.device))
        return wrapped

    def gather(self, value: Result) -> list[Result]:
        """Wait for all workers, and return every one's value."""
        values = [value] * self.count
        if self.count > 1:
            torch.distributed.all_gather_object(values, value)
        return values

    def resume(self) -> dict[str, Any] | None:
        """Return the state of the last checkpoint, if there is one."""
        if (checkpoint := self.train.get_checkpoint()) is None:
            return None
        with checkpoint.as_directory() as folder:
            return dict(torch.load(Path(folder, "state.pt"), self.device, weights_only=True))

    def checkpoint(self, state: dict[str, Any]) -> None:
        """Store the leader's state. Every worker must call this."""
        with tempfile.TemporaryDirectory() as folder:
            if self.leads:
                torch.save(state, Path(folder, "state.pt"))
            self.train.report({}, self.train.Checkpoint.from_directory(folder) if self.leads else None)


def backend_for(request: Request) -> str:
    """Return how the ranks talk to each other. Windows has GPUs, but no NCCL."""
    return "nccl" if request.gpus and sys.platform != "win32" else "gloo"


def fit(
    cluster: Cluster, workers: int | None, batch: int, checkpoints: str, loop: Callable[[Rank], Result]
) -> Result:
    """Run `loop` on every worker, and return the first one's result. It resumes from `checkpoints`."""
    import ray.train
    from ray.train.torch import TorchConfig, TorchTrainer

    train: Any = ray.train  # Its type hints are those of Train V1.
    request = cluster.for_networks.trainers(workers, batch)
    setup = Setup(request)
    tasks = cluster.capacity.tasks(waiting=request)
    storage_path, _, name = checkpoints.removeprefix("s3://").rpartition("/")
    storage = None
    if files.is_remote(checkpoints):
        storage = pyarrow.fs.PyFileSystem(pyarrow.fs.FSSpecHandler(files.filesystem(checkpoints)))
    failures = 0
    while True:
        Waiting(request, cluster.console.say).for_room(request.workers)
        trainer: Any = TorchTrainer(
            lambda: cast(None, loop(Rank(setup, tasks))),
            torch_config=TorchConfig(backend=backend_for(request), timeout_s=WAIT_S),
            scaling_config=train.ScalingConfig(
                num_workers=request.workers,
                use_gpu=bool(request.gpus),
                resources_per_worker={"CPU": request.cpus} | ({"GPU": 1} if request.gpus else {}),
            ),
            run_config=train.RunConfig(
                name=name,
                storage_path=storage_path,
                storage_filesystem=storage,
                # Ray's own retries would not tell a lost machine from bad input or a full disk.
                failure_config=train.FailureConfig(max_failures=0, controller_failure_limit=0),
                checkpoint_config=train.CheckpointConfig(num_to_keep=2),
            ),
        )
        # Ray Train's own answer to Ctrl-C exits without a word, and keeps the signal for good.
        controllers: list[Any] = []
        trainer._register_sigint_handler = controllers.append
        try:
            return cast(Result, trainer.fit().return_value)
        except KeyboardInterrupt:
            for controller in controllers:  # Its workers end with it, also on a Ray that lives on.
                ray.kill(controller)
            raise
        except train.ControllerError as error:
            # Its workers may have found no room, which is ours to wait for.
            fault = explained(error.controller_failure)
            if fault and not isinstance(error.controller_failure, TimeoutError):
                raise fault from None
            failures += 1
            if failures > MAX_FAILURES:
                raise
        except train.WorkerGroupError as error:
            # With several workers, the others' broken connections follow from the first fault.
            faults = [explained(failure) for failure in error.worker_failures.values()]
            if fault := next(filter(None, faults), None):
                raise fault from None
            failures += 1
            if failures > MAX_FAILURES:
                raise
