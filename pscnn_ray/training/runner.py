"""A runner gives each box of the flowchart its machines, its bar and its record."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

from pscnn_ray.imagery.survey import require_readable
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.console import Report, report_to
from pscnn_ray.runtime.ddp import Rank, fit
from pscnn_ray.store.output import Output
from pscnn_ray.store.run import Findings, Run


@dataclass
class Runner:
    """The runner of one run's boxes. It skips those that are done."""

    cluster: Cluster
    output: Output
    run: Run
    strict: bool

    def on_all_trainers(
        self, name: str, title: str, batch: int, loop: Callable[[Run, Rank, Report], Findings]
    ) -> None:
        """Run a box on the workers of Ray Train, who share each batch of `batch` tiles."""
        run, progress = self.run, self.run / f"checkpoints/{name}.progress"

        def work(rank: Rank) -> Findings:
            return loop(run, rank, report_to(progress) if rank.leads else lambda share: None)

        self._stage(
            name,
            partial(fit, self.cluster, run.config.workers, batch, run / f"checkpoints/{name}", work),
            title,
        )

    def on_one_trainer(self, name: str, title: str, work: Callable[[Run, Report], Findings]) -> None:
        """Run a box on one worker, with a GPU if there is one."""
        report = report_to(self.run / f"checkpoints/{name}.progress")
        self._stage(name, partial(self.cluster.heavy, work, self.run, report), title)

    def on_the_cluster(self, name: str, work: Callable[..., Findings], *inputs: Any) -> None:
        """Run a box that spreads its own work, and shows its own bar."""
        self._stage(name, partial(work, self.cluster, self.run, *inputs), None)

    def _stage(self, name: str, work: Callable[[], Findings], title: str | None) -> None:
        console = self.cluster.console
        if not self.output.done(name):
            self.cluster.start()
            started = time.perf_counter()
            with self.output.making(name):
                progress = self.run / f"checkpoints/{name}.progress"
                with console.bar(title, progress) if title else nullcontext():
                    findings = work()
                self.run.record(name, findings | {"seconds": time.perf_counter() - started})
        findings = self.run.findings(name)
        if "line" in findings:
            console.say(f"{findings['line']} ({findings['seconds']:.0f} s)")
        require_readable(findings.get("rejected", {}), self.strict)
        console.warn_of_rejected(findings.get("rejected", {}))
        for warning in findings.get("warnings", []):
            console.warn(warning)
