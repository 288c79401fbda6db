"""A folder's record of an earlier format is read here, and upgraded when a command writes to it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import shapely

from pscnn_ray import files
from pscnn_ray.config import flatten
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.store import tables
from pscnn_ray.store.migrations.models import digest_in_version_1
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.stages import PART, Stage, Stages, matching
from pscnn_ray.store.versions import read_versioned, read_with_version, write_versioned

# For each stage of a run, this is the stage of version 1 that finished its files.
_DONE_WITH = {
    "classifier": "classifier", "patch_classifier": "classifier", "mining": "mining",
    "mapper": "export", "proposal": "export", "verifier": "export", "export": "export", "check": "check",
}  # fmt: skip
_NEEDS = {
    "settings": "run.json",
    "labels": "stages/inputs.json",
    "report": "report.html",
}
# Version 1 didn't have these settings, and worked as with these values.
_IMPLIED = {"settings.start": "scratch", "options.out_crs": None, "options.min_score": None}
_SCRATCH = matching(
    [f"*work/*/{PART}.parquet", "checkpoints/initial_*.safetensors", "checkpoints/mapper.safetensors"]
)


def recorded_as_it_is(ledger: str) -> tuple[str | None, Stages]:
    """Return the command that a folder's record names, and its stages. Version 1 had none."""
    version, marker = read_with_version(ledger) if files.exists(ledger) else (0, {})
    if version == 1:
        return (marker["recipe"] or {}).get("command"), {}
    stages = {name: Stage(**record) for name, record in marker.get("stages", {}).items()}
    for stage in stages.values():
        (stage.recipe or {}).pop("use of a verifier", None)  # A part of version 2's recipes.
    if version == 2:
        _upgrade_tables(ledger.rpartition("/")[0], stages)
    return marker.get("command"), stages


def _upgrade_tables(folder: str, stages: Stages) -> None:
    """Keep a map's tables of before version 3, unless they would now be written otherwise.

    Their totals left out the files with no georeference, and their estimate didn't say what it lacks.
    """
    for name, stage in stages.items():
        path = f"{folder}/{name.removesuffix('tables')}summary.json"
        if name.endswith("tables") and stage.recipe and files.exists(path):
            summary = read_versioned(path)
            is_outdated = "in_pixels" in summary or summary.get("estimate")
            stage.recipe = None if is_outdated else stage.recipe | {"options.kwh_per_kwp": None}


def read_ledger(
    ledger: str, plan: Stages, former: "FormerRecipe"
) -> tuple[str, Stages, Callable[[], None] | None]:
    """Return a folder's command and stages as of today, and what to call before relying on them."""
    version, marker = read_with_version(ledger) if files.exists(ledger) else (0, {})
    if version == 1:
        folder = ledger.rpartition("/")[0]
        command, records = former.records(folder, marker, plan)
        _upgrade_tables(folder, records)
        return command, records, partial(former.upgrade, folder, records)
    named, records = recorded_as_it_is(ledger)
    return named or former.command, records, None


@dataclass(frozen=True)
class FormerRecipe:
    """A command as version 1 would have recorded it, which tells whether an old folder is its own."""

    command: str
    digests: dict[str, str]
    sources: Mapping[str, Source] = field(default_factory=dict)

    @classmethod
    def of_map(cls, command: str, survey: Survey, card: str | None) -> Self:
        """Describe a map. `card` is the path of a `model.json`, or `None` for `compare`."""
        version, fields = read_with_version(card) if card else (0, {})
        model = digest_in_version_1(fields) if version == 1 else ""
        imagery = files.digest([*survey.stamps.items(), *survey.sources])
        # It never noticed a change of a VRT's sources, so its map of one can't be trusted.
        if survey.boundary or any(path.lower().endswith(".vrt") for path in survey.stamps):
            imagery = ""
        digests = {"model": model, "imagery": imagery}
        return cls(command, digests, {source.path: source for source in survey.sources})

    @classmethod
    def of_run(
        cls, labels: Mapping[Tile, bool], unlabelled: list[Source], stamps: Mapping[str, str]
    ) -> Self:
        """Describe a training run."""

        def spelled(tile: Tile, label: bool) -> bytes:
            window = "Window(column={}, row={}, width={}, height={})".format(*tile.window.flatten())
            stamp = stamps.get(tile.source.path)
            return f"(Tile(source={tile.source!r}, window={window}), {label}, {stamp!r})".encode()

        imagery = files.digest((source, stamps[source.path]) for source in unlabelled)
        return cls(
            "train", {"labels": files.digest(map(spelled, labels, labels.values())), "imagery": imagery}
        )

    def records(self, folder: str, marker: dict[str, Any], plan: Stages) -> tuple[str, Stages]:
        """Work out the folder's command and stages. This changes nothing."""
        old = flatten(
            marker["recipe"] or {"command": "train" if "run.json" in marker["owned"] else self.command}
        )
        present = [
            path[len(folder) + 1 :]
            for entry in marker["owned"]
            if files.exists(top := f"{folder}/{entry}")
            for path in (files.walk(top) if files.is_folder(top) else [top])
        ]
        # It claimed these names whether or not it wrote them.
        formats = ("parquet", *old.get("options.formats", ()))
        present = [
            name for name in present if not name.startswith("installations") or name.endswith(formats)
        ]
        records: Stages = {}
        for name, stage in plan.items() if marker["recipe"] else ():
            own = list(filter(stage.claims(), present))
            update: dict[str, Any] = {
                "recipe": {key: self._value(key, new, old) for key, new in (stage.recipe or {}).items()}
            }
            if self._is_done(folder, name, old):
                if name == "tables":
                    own += [n for n in present if n.startswith("installations")]
                elif name.endswith("/tables"):
                    own += [n for n in present if n == name.removesuffix("tables") + "report.html"]
                elif name == "verifier":
                    own += [n for n in present if n.startswith("model") and "/opinion." in n]
                own = [n for n in own if not matching(stage.scratch)(n)]
                records[name] = stage.model_copy(update=update | {"written": dict.fromkeys(own)})
            elif stage.costly and own:
                records[name] = stage.model_copy(update=update)
        claimed = [record.claims() for record in records.values()]
        planned = [stage.claims() for stage in plan.values()]
        rest = [name for name in present if not any(owns(name) for owns in claimed)]
        scratch = list(filter(_SCRATCH, rest))
        results = [
            n for n in rest if n not in scratch and ("/" not in n or any(wants(n) for wants in planned))
        ]
        theirs = {"command": old["command"]} if old["command"] != self.command else None
        records["results of version 1"] = Stage(
            recipe=theirs, costly=bool(theirs), written=dict.fromkeys(results)
        )
        records["scratch of version 1"] = Stage(recipe=None, files=scratch)
        return old["command"], records

    def _value(self, key: str, new: Any, old: dict[str, Any]) -> Any:
        kinds = {"candidates": "model", "verifier": "model", "cuts": "model", "names": "imagery"}
        kind = kinds.get(key, key)
        if kind in self.digests:
            return new if self.digests[kind] == old.get(kind) else f"{old.get(kind)} in version 1"
        return old.get(key, _IMPLIED.get(key, new))

    def _is_done(self, folder: str, name: str, old: dict[str, Any]) -> bool:
        if old["command"] == "train":
            if name in _NEEDS and not files.exists(f"{folder}/{_NEEDS[name]}"):
                return False
            if name not in _DONE_WITH:
                return name in _NEEDS
            path = f"{folder}/stages/{_DONE_WITH[name]}.json"
            return files.exists(path) and "seconds" in read_versioned(path)
        step = name.rpartition("/")[2]
        if step == "baselines":
            return files.exists(f"{folder}/metrics.json")
        kept = step in ("networks", "join", "masks", "tables")
        return kept and files.exists(f"{folder}/{name.removesuffix(step)}summary.json")

    def upgrade(self, folder: str, records: Stages) -> None:
        """Write what later versions keep beside the results, and add it to the records."""
        for name, record in records.items():
            if record.written is None:
                continue
            if name in _DONE_WITH or name == "labels":
                added = _upgrade_run(folder, name)
            elif name.endswith("join"):
                added = self._upgrade_map(f"{folder}/{name}".removesuffix("/join"))
            else:
                continue
            record.written |= {
                path[len(folder) + 1 :]: known for path, known in files.checksums(added).items()
            }

    def _upgrade_map(self, folder: str) -> list[str]:
        """Make candidates from the inventory, so that its tables can be written with no network."""
        parts, summary, rows = Parts(folder), read_versioned(f"{folder}/summary.json"), []
        for table in filter(
            files.exists, (f"{folder}/installations{end}.parquet" for end in ("", "_in_pixels"))
        ):
            for row in tables.read(table):
                if source := self.sources.get(row["source"]):
                    to_pixels = partial(source.grid.to_pixels, crs=summary["crs"])
                    outline = shapely.transform(shapely.from_wkb(row["geometry"]), to_pixels)
                    rows.append(row | {"outline": outline.wkb})
        parts.write("candidates", 0, rows)
        rejected = {entry["source"]: entry["reason"] for entry in summary["rejected_files"]}
        facts = {key: summary[key] for key in ("imagery_km2", "crs", "precision")}
        write_versioned(parts.facts, facts | {"rejected": rejected, "failed": [], "blank": []})
        return [parts.path("candidates", 0), parts.facts]


def _upgrade_run(folder: str, stage: str) -> list[str]:
    """Add the files of a stage that version 1 ran as a part of another."""
    path = f"{folder}/stages/{stage}.json"
    if stage == "labels":
        files.write(path := f"{folder}/labelled_tiles.parquet", files.read(f"{folder}/labels.parquet"))
    elif stage == "patch_classifier":
        write_versioned(
            path, read_versioned(f"{folder}/stages/classifier.json").get("opinion", {}) | {"seconds": 0}
        )
    elif stage in ("proposal", "verifier"):
        write_versioned(path, {"seconds": 0})
    else:
        return []
    return [path]
