"""The last two stages of a map. They run no network, so a review or a new assumption redoes them."""

import datetime
from dataclasses import dataclass
from typing import Any, Self

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.labels.verdicts import Verdicts
from pscnn_ray.mapping.decision import Decision
from pscnn_ray.mapping.inventory import write_tables
from pscnn_ray.mapping.masks import write_masks
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.mapping.stages import result_stages
from pscnn_ray.report.map import write_map_report
from pscnn_ray.review.state import Basis, State
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.prefetch import read_ahead
from pscnn_ray.store import tables
from pscnn_ray.store.about import About
from pscnn_ray.store.lock import locked
from pscnn_ray.store.output import Output, recorded
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.stages import Stages
from pscnn_ray.store.versions import read_versioned, write_versioned

TOTALS_LEDGER = "pscnn-totals.json"
_TOO_OLD = "{}: was made before maps kept their candidates (map its imagery into a new --out)"
_AGAIN = "run the same `pscnn map` again"


def write_results(
    cluster: Cluster, output: Output, options: MapOptions, within: str = "", basis: Basis | None = None
) -> dict[str, Any]:
    """Whichever of the masks and the tables are not done. Returns the summary."""
    stored = Parts(f"{output.folder}/{within}".rstrip("/"))
    masks, totals = within + "masks", within + "tables"
    if output.done(masks) and output.done(totals):
        return read_versioned(f"{stored.out}/summary.json")
    # No stage's file, as it must outlast a kill between the old tables and the new.
    write_versioned(stored.options, options.model_dump())
    about, state = About.read(stored), None
    if (output.plan[masks].recipe or {})["answers"]:
        state = State(basis or Basis(stored, about), options)
    min_score = about.min_score if options.min_score is None else options.min_score
    decision = state.decision() if state else Decision(about.min_confidence, min_score)
    if not output.done(masks):
        with output.making(masks):
            write_masks(cluster, stored, about, decision, options.probabilities)
    if not output.done(totals):
        _discard_totals(output)
        with output.making(totals), cluster.console.bar("Writing the inventory"):
            summary = write_tables(stored, about, decision, options) | _assumptions(about, options)
            summary |= {"min_score": min_score, "estimate": None} | (state.findings() if state else {})
            if state and state.terms:
                tables.store(stored.estimate, state.terms_table())
            if f"{within}report.html" in output.plan[totals].files:
                write_map_report(stored, summary, about, decision)
            write_versioned(
                f"{stored.out}/summary.json", summary
            )  # Last: it says that the map is whole.
    return read_versioned(f"{stored.out}/summary.json")


def _assumptions(about: About, options: MapOptions) -> dict[str, Any]:
    return about.model_dump(
        include={"model", "inputs", "imagery_km2", "precision", "white", "warnings"}
    ) | {
        "date": datetime.date.today().isoformat(),
        "rejected": len(about.rejected),
        "rejected_files": [
            {"source": path, "reason": why} for path, why in sorted(about.rejected.items())
        ],
        "kwp_per_m2": options.kwp_per_m2,
        "tilt_degrees": options.tilt,
        "synthetic": any(source.synthetic for source in about.sources),
    }


def _discard_totals(output: Output) -> None:
    if names := list(recorded(output.folder, TOTALS_LEDGER)[1]):
        Output(output.folder, "totals", {}, output.inputs.values(), output.say, TOTALS_LEDGER).open()
        output.say(f"The totals of {' and '.join(names)} are out of date, so run `pscnn totals` again")


def require_map(folder: str) -> None:
    if recorded(folder)[0] != "map":
        raise InputError(f"{folder}: holds no map (give the --out of `pscnn map`)")


@dataclass(frozen=True)
class FinishedMap:
    """One whose candidates are stored, so that its results can be written again."""

    stored: Parts
    about: About
    stages: Stages

    @classmethod
    def open(cls, folder: str) -> Self:
        require_map(folder)
        stages, stored = recorded(folder)[1], Parts(folder)
        if not stages:
            raise InputError(
                f"{folder}: was made before maps kept their candidates (to review it, map into a new "
                f"--out; for all else, {_AGAIN}, which upgrades it in seconds)"
            )
        for name in ("join", "about"):
            if name not in stages or stages[name].written is None or not stages[name].recipe:
                raise InputError(f"{folder}: its map is unfinished ({_AGAIN})")
        present = files.walk(f"{folder}/parts")
        needed = (stages[name].written or {} for name in ("outlines", "join", "about") if name in stages)
        if lost := next((n for names in needed for n in names if f"{folder}/{n}" not in present), None):
            raise InputError(
                f"{folder}/{lost}: is missing ({_AGAIN} with --overwrite; your answers are kept)"
            )
        return cls(stored, About.read(stored), stages)

    def require_candidates(self) -> None:
        if "outlines" not in self.stages:
            raise InputError(_TOO_OLD.format(self.stored.out))

    def require_imagery(self) -> None:
        stamps = {path: stamp for file in self.about.files for path, stamp in file.stamps.items()}
        for path, now in zip(stamps, read_ahead(files.stamp, stamps, 16), strict=True):
            if now != stamps[path]:
                how = "moved" if now == files.MISSING else "changed"
                raise InputError(
                    f"{path}: has {how} since it was mapped (put it back, or map it again into "
                    f"{self.stored.out} with --overwrite, which keeps your answers)"
                )

    @property
    def options(self) -> MapOptions:
        """Those that it was last written with."""
        return (
            MapOptions(**read_versioned(self.stored.options))
            if files.exists(self.stored.options)
            else MapOptions()
        )

    def rewrite(
        self, options: MapOptions, cluster: Cluster, basis: Basis | None = None
    ) -> dict[str, Any]:
        folder = self.stored.out
        named = {k: v for k, v in (self.stages["about"].recipe or {}).items() if k != "described"}
        names = [file.name for file in self.about.files]
        plan = {name: stage for name, stage in self.stages.items() if name not in ("masks", "tables")}
        plan |= result_stages(named, names, options, Verdicts(folder).digest)
        inputs = [path for file in self.about.files for path in file.stamps]
        output = Output(folder, "map", plan, inputs, cluster.console.say)
        with locked(folder):
            if FinishedMap.open(folder).stages["about"] != self.stages["about"]:
                raise InputError(f"{folder}: has been mapped again since (start the review again)")
            output.open()
            return write_results(cluster, output, options, basis=basis)
