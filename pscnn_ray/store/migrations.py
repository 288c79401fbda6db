"""All that is known of earlier formats: models, then maps, then the records of folders.

Version 1 had one recipe for all stages, no record of single files, and stored only what it kept.
Version 2 refitted the verifier to all answers at once, checked a sample of candidates and not of the
ground, and stored no editions of its GeoPackage.
"""

import io
import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import shapely

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.config import flatten
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import opened
from pscnn_ray.imagery.raster import read_as_shown
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.imagery.windows import area, grown, region_in
from pscnn_ray.store import tables
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.stages import PART, Stage, Stages, matching
from pscnn_ray.store.versions import read_versioned, read_with_version, write_versioned

_DONE_WITH = {
    "classifier": "classifier", "patch_classifier": "classifier", "mining": "mining",
    "mapper": "export", "proposal": "export", "verifier": "export", "export": "export", "check": "check",
}  # fmt: skip
"""Each stage of a run, and the one of version 1 that finished its files."""
_NEEDS = {
    "settings": "run.json",
    "labels": "stages/inputs.json",
    "report": "report.html",
}
_IMPLIED = {"settings.start": "scratch", "options.out_crs": None, "options.min_score": None}
"""Settings that it didn't have."""
_SCRATCH = matching(
    [f"*work/*/{PART}.parquet", "checkpoints/initial_*.safetensors", "checkpoints/mapper.safetensors"]
)


_GONE = ("review_below", "min_support", "shadow_below", "review", "review_steps")
STAND_IN_VERIFIER = str(Path(__file__).with_name("verifier.safetensors"))
"""It takes the place of the second opinion that version 1's models had."""


def read_card(path: str) -> dict[str, Any]:
    """What a `model.json` holds. A model's files are never changed."""
    version, fields = read_with_version(path)
    return _card_of_version_1(fields) if version == 1 else fields


def _card_of_version_1(card: dict[str, Any]) -> dict[str, Any]:
    """One that had a fine-tuned DINOv2 for its doubtful arrays gets the ready verifier in its place."""
    verifies = bool(card.get("review"))
    checksums = {
        name: known
        for name, known in card.get("checksums", {}).items()
        if not name.startswith("opinion")
    }
    added = {"features": "dinov2"} if verifies else {"min_score": 0}
    return added | _without_gone(card) | {"checksums": checksums}


def _digest_in_version_1(card: dict[str, Any]) -> str:
    """As that version's maps knew their model."""

    def spelled(name: str, fields: dict[str, Any]) -> str:
        def value(key: str, given: Any) -> str:
            if key == "review" and given:
                return spelled("ReviewCard", given)
            is_float = isinstance(given, int) and key not in ("width", "patches")
            return repr(float(given) if is_float else tuple(given) if key == "precisions" else given)

        return f"{name}({', '.join(f'{key}={value(key, given)}' for key, given in fields.items())})"

    return files.digest([spelled("Card", card).encode()])


def read_run(path: str) -> dict[str, Any]:
    """What a `run.json` holds."""
    version, saved = read_with_version(path)
    return saved | {"settings": _settings_of_version_1(saved["settings"])} if version == 1 else saved


def _settings_of_version_1(settings: dict[str, Any]) -> dict[str, Any]:
    sections = {name: _without_gone(settings[name]) for name in ("opinion", "mapping")}
    return settings | sections | {"start": "scratch"}


def _without_gone(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if key not in _GONE}


def proposal_as_stored(state: dict[str, Any]) -> dict[str, Any]:
    """Its ResNet ended one residual block sooner. A block of zeros passes on what it is given."""
    last, added = "stages.layer2.0.", "stages.layer2.1."
    if f"{last}downsample.0.weight" not in state or f"{added}conv1.weight" in state:
        return state
    zeros = {
        added + key.removeprefix(last).replace("2", number): value * 0 + key.endswith("running_var")
        for key, value in state.items()
        if key.startswith((f"{last}conv2.", f"{last}bn2."))
        for number in "12"
    }
    return state | zeros


def dinov2_key(key: str) -> str:
    """Version 1 named DINOv2's weights after layers of its own. Now they have timm's names."""
    names = {
        "summary": "cls_token", "positions": "pos_embed", "embed": "patch_embed.proj",
        "ask": "attn.qkv", "mix": "attn.proj", "widen": "mlp.fc1", "narrow": "mlp.fc2",
    }  # fmt: skip
    if not key.startswith("encoder.") or key.startswith(("encoder.vit.", "encoder.normalise.")):
        return key
    return ".".join(["encoder.vit", *(names.get(word, word) for word in key.split(".")[1:])])


def has_candidates(stored: Parts) -> bool:
    """A map of version 1 has only its installations, so it can't be corrected or get another cut."""
    return bool(stored.paths("blocks"))


def require_candidates(stored: Parts) -> None:
    if not has_candidates(stored):
        raise InputError(
            f"{stored.out}: was made before maps kept their candidates "
            "(map its imagery into a new --out)"
        )


def require_stages(folder: str, stages: Stages) -> None:
    if not stages:
        raise InputError(
            f"{folder}: was made before maps kept their candidates (to review it, map into a new "
            "--out; for all else, run the same `pscnn map` again, which upgrades it in seconds)"
        )


def thumbnails_not_stored(
    stored: Parts, sources: Iterable[Source], side: int
) -> Iterator[tuple[Source, Array]]:
    """Version 1 kept no thumbnails, so they are read from the imagery, if that is there."""
    for source in () if has_candidates(stored) else sources:
        window = source.grid.window
        with suppress(InputError), opened(source.path) as dataset:
            yield (
                source,
                read_as_shown(dataset, source, window, 1 + max(window.width, window.height) // side)[0],
            )


def installations_without_an_edition(folder: str) -> list[Any]:
    """What a map's GeoPackages held when they were written, as GeoDataFrames from the GeoParquet."""
    import geopandas  # Slow to import, and the workers that read models have no use for it.

    paths = (f"{folder}/installations{end}.parquet" for end in ("", "_in_pixels"))
    return [geopandas.read_parquet(io.BytesIO(files.read(path))) for path in paths if files.exists(path)]


def _taught_by_version_2(folder: str) -> pa.Table | None:
    """Each candidate's `id`, and whether that version `kept` it at its `min_score`."""
    if files.exists(path := f"{folder}/samples/taught.parquet"):
        return tables.load(path)
    paths = [
        path for end in ("", "_in_pixels") if files.exists(path := f"{folder}/candidates{end}.parquet")
    ]
    if not paths or not files.exists(f"{folder}/summary.json"):
        return None
    version, summary = read_with_version(f"{folder}/summary.json")
    if version != 2 or not any(summary.get("answers", {}).get(answer) for answer in ("yes", "no")):
        return None
    table = pa.concat_tables(
        tables.load(path, ["id", "kept"]).replace_schema_metadata() for path in paths
    )
    return table.append_column("min_score", pa.array(np.full(len(table), summary["min_score"])))


def estimate_without_squares(folder: str, imagery_km2: float) -> dict[str, Any]:
    """The `estimate` that version 2 saved of this ground, its `checks`, and what it `leaves_out`."""
    saved = _estimate_of_version_2(folder)
    if not saved or not math.isclose(saved["imagery_km2"], imagery_km2, rel_tol=1e-3):
        return {}
    return saved | {
        "leaves_out": ["arrays that the model missed", "outlines that are too wide or too tight"]
    }


def recipe_of_estimate(folder: str) -> dict[str, str]:
    """Tables with an estimate of version 2 are out of date until they say what it leaves out."""
    return {"estimate of version 2": "marked"} if _estimate_of_version_2(folder) else {}


def _estimate_of_version_2(folder: str) -> dict[str, Any]:
    if files.exists(path := f"{folder}/samples/estimate.json"):
        return read_versioned(path)
    if not files.exists(f"{folder}/summary.json"):
        return {}
    version, summary = read_with_version(f"{folder}/summary.json")
    if version != 2 or not summary.get("estimate"):
        return {}
    saved = {name: summary[name] for name in ("estimate", "imagery_km2")}
    return saved | {"checks": summary["answers"]["checks"]}


def keep_review(folder: str) -> None:
    """Call it before a map's tables are replaced."""
    path = f"{folder}/samples/taught.parquet"
    if not files.exists(path) and (taught := _taught_by_version_2(folder)):
        tables.store(path, taught)
    path = f"{folder}/samples/estimate.json"
    if not files.exists(path) and (saved := _estimate_of_version_2(folder)):
        write_versioned(path, saved)


def kept_before_teaching(
    folder: str, candidates: Any, passes: Any, min_score: float
) -> tuple[Array, int]:
    """Which candidates teaching starts from, and up to which format that has followed the answers.

    `candidates` is their table, and `passes` says which pass the model's cuts. A map that was reviewed
    with version 2 goes on from what that kept, so that an upgrade changes no total.
    """
    taught = _taught_by_version_2(folder)
    if taught and taught["min_score"][0].as_py() == min_score:
        kept = taught.to_pandas().set_index("id")["kept"].reindex(candidates["id"])
        if len(taught) == len(kept) and kept.notna().all():
            return kept.to_numpy(bool), 2
    return (passes | candidates["score"].isna()).to_numpy(bool), 0  # Version 1 had no scores.


def recorded_as_it_is(ledger: str) -> tuple[str | None, Stages]:
    """The command that a folder's record names, and its stages. Version 1 recorded none."""
    version, marker = read_with_version(ledger) if files.exists(ledger) else (0, {})
    if version == 1:
        return (marker["recipe"] or {}).get("command"), {}
    stages = {name: Stage(**record) for name, record in marker.get("stages", {}).items()}
    for stage in stages.values():
        (stage.recipe or {}).pop("use of a verifier", None)  # A part of version 2's recipes.
    return marker.get("command"), stages


def read_ledger(
    ledger: str, plan: Stages, former: "FormerRecipe"
) -> tuple[str, Stages, Callable[[], None] | None]:
    """A folder's command and stages as of today, and what must be called before they are relied on."""
    version, marker = read_with_version(ledger) if files.exists(ledger) else (0, {})
    if version == 1:
        folder = ledger.rpartition("/")[0]
        command, records = former.records(folder, marker, plan)
        return command, records, partial(former.upgrade, folder, records)
    named, records = recorded_as_it_is(ledger)
    return named or former.command, records, None


def probabilities_as_stored(stored: bytes, block: Tile) -> Array:
    """A block's, shaped (H, W). Version 2 stored them with a margin, which their length tells."""
    (source, window), values = block, np.frombuffer(stored, np.uint8)
    with_margin = partial(grown, window, width=source.grid.width, height=source.grid.height)
    outer = with_margin(bisect_left(range(len(values)), len(values), key=lambda n: area(with_margin(n))))
    return values.reshape(outer.height, outer.width)[region_in(window, outer)]


@dataclass(frozen=True)
class FormerRecipe:
    """A command as version 1 would have recorded it, which tells whether an old folder is its own."""

    command: str
    digests: dict[str, str]
    sources: Mapping[str, Source] = field(default_factory=dict)

    @classmethod
    def of_map(cls, command: str, survey: Survey, card: str | None) -> Self:
        """`card` is the path of a `model.json`. Give none for `compare`, which was another table."""
        version, fields = read_with_version(card) if card else (0, {})
        model = _digest_in_version_1(fields) if version == 1 else ""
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
        def spelled(tile: Tile, label: bool) -> bytes:
            window = "Window(column={}, row={}, width={}, height={})".format(*tile.window.flatten())
            stamp = stamps.get(tile.source.path)
            return f"(Tile(source={tile.source!r}, window={window}), {label}, {stamp!r})".encode()

        imagery = files.digest((source, stamps[source.path]) for source in unlabelled)
        return cls(
            "train", {"labels": files.digest(map(spelled, labels, labels.values())), "imagery": imagery}
        )

    def records(self, folder: str, marker: dict[str, Any], plan: Stages) -> tuple[str, Stages]:
        """The folder's command and stages. It changes nothing."""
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
                own += [n for n in present if name == "tables" and n.startswith("installations")]
                own += [
                    n
                    for n in present
                    if name.endswith("/tables") and n == name.removesuffix("tables") + "report.html"
                ]
                own += [
                    n
                    for n in present
                    if name == "verifier" and n.startswith("model") and "/opinion." in n
                ]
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
        kind = {"candidates": "model", "verifier": "model", "cuts": "model", "names": "imagery"}.get(
            key, key
        )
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
        """From the inventory, so that the tables can be made again with no network."""
        parts, summary, rows = Parts(folder), read_versioned(f"{folder}/summary.json"), []
        for table in filter(
            files.exists, (f"{folder}/installations{end}.parquet" for end in ("", "_in_pixels"))
        ):
            for row in tables.read(table):
                if source := self.sources.get(row["source"]):
                    to_pixels = partial(source.grid.to_pixels, crs=summary["crs"])
                    rows.append(
                        row
                        | {
                            "outline": shapely.transform(
                                shapely.from_wkb(row["geometry"]), to_pixels
                            ).wkb
                        }
                    )
        parts.write("candidates", 0, rows)
        rejected = {entry["source"]: entry["reason"] for entry in summary["rejected_files"]}
        facts = {key: summary[key] for key in ("imagery_km2", "crs", "precision")}
        write_versioned(parts.facts, facts | {"rejected": rejected, "failed": [], "blank": []})
        return [parts.path("candidates", 0), parts.facts]


def _upgrade_run(folder: str, stage: str) -> list[str]:
    """Its classifier and its export each trained networks that now are stages of their own."""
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
