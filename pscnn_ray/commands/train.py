"""PS-CNNLC, from yes/no labels to a model: the paper's flowchart."""

import time
from collections.abc import Callable, Iterable
from typing import Any

from pscnn_ray import files
from pscnn_ray.commands.inputs import warn_of_rejected
from pscnn_ray.config import Config
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.source import Source
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.store.model import Model, load_model
from pscnn_ray.store.run import Run
from pscnn_ray.training.prepare import prepared


def _flowchart(cluster: Cluster, run: Run, unlabelled: list[Source]) -> None:
    from pscnn_ray.training.check import check_run
    from pscnn_ray.training.classify import train_classifier
    from pscnn_ray.training.export import export_model
    from pscnn_ray.training.mine import mine
    from pscnn_ray.training.segment import train_mapper

    _stage(cluster, run, "classifier", train_classifier)  # Yes/no labels to a classifier.
    _stage(cluster, run, "mining", mine, unlabelled)  # Positives, activation maps, pseudo labels.
    _stage(cluster, run, "mapper", train_mapper)  # A U-Net, whose predictions correct its labels.
    _stage(cluster, run, "export", export_model)
    _stage(cluster, run, "check", check_run)


def train(
    labels: files.PathLike,
    unlabelled: files.PathLike | Iterable[files.PathLike] = (),
    *,
    out: files.PathLike,
    config: Config | None = None,
    gsd: float | None = None,
    crs: str | None = None,
    bands: tuple[int, int, int] | None = None,
    white: float | None = None,
    strict: bool = False,
    overwrite: bool = False,
    address: str | None = None,
) -> Model:
    """Train a model from tiles marked "panels" or "none". The same call again resumes.

    The arguments are those of `pscnn train`. Bad input raises `InputError`.
    """
    options = ImageOptions(gsd=gsd, crs=crs, bands=bands, white=white)
    labels, paths, out = files.resolve(labels), files.resolve_all(unlabelled), files.resolve(out)
    with (
        Cluster(address, out, [labels, *paths]) as cluster,
        prepared(cluster, labels, paths, out, config or Config(), options, strict, overwrite) as (
            run,
            sources,
        ),
    ):
        if "seconds" not in run.findings("check"):
            cluster.start()  # Before the stages are imported: Ray reads its settings as it loads.
        _flowchart(cluster, run, sources)
        files.remove(run / "checkpoints")
        from pscnn_ray.report.run import write_run_report

        write_run_report(run)
        cluster.console.say(f"The model is in {out}/model, and the report in {out}/report.html")
    return load_model(out)


def _stage(
    cluster: Cluster, run: Run, name: str, work: Callable[..., tuple[dict[str, Any], str]], *inputs: Any
) -> None:
    """Do a stage unless an earlier command finished it, and say what it found."""
    if "seconds" not in (findings := run.findings(name)):
        started = time.perf_counter()
        findings, line = work(cluster, run, *inputs)
        run.record(name, findings := findings | {"line": line, "seconds": time.perf_counter() - started})
    cluster.console.say(f"{findings['line']} ({findings['seconds']:.0f} s)")
    warn_of_rejected(cluster.console, findings.get("rejected", {}))
    for warning in findings.get("warnings", []):
        cluster.console.warn(warning)
