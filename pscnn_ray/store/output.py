"""An `--out` folder redoes only the stages that a change affects, and removes only its own files.

Its ledger, `pscnn.json`, records what a stage may write before it starts, and what it wrote when it is
done.
"""

import json
import logging
import os
import shlex
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count

from pscnn_ray import files
from pscnn_ray.errors import InputError, counted
from pscnn_ray.imagery.paths import OUTPUT_MARKER, SET_ASIDE
from pscnn_ray.store.lock import locked
from pscnn_ray.store.migrations.folders import FormerRecipe, read_ledger, recorded_as_it_is
from pscnn_ray.store.stages import Recipe, Stage, Stages, matching
from pscnn_ray.store.versions import write_versioned

log = logging.getLogger(__name__)

# These parts of a recipe know images by their path, size and time.
KNOWN_BY_STAMP = ("labels", "imagery")
# New files wait in this folder until all that they replace can go at once.
DRAFTS = ".next"


class Output:
    """A command's folder, with the stages that the command plans and those that it has recorded."""

    def __init__(
        self,
        folder: str,
        command: str,
        plan: Stages,
        inputs: Iterable[str],
        say: Callable[[str], None],
        ledger: str = OUTPUT_MARKER,
    ) -> None:
        """Describe the folder. A command that adds to another's keeps a `ledger` of its own."""
        self.ledger = f"{folder}/{ledger}"
        self.folder, self.command, self.say = folder, command, say
        self.plan = {name: Stage(**json.loads(stage.model_dump_json())) for name, stage in plan.items()}
        self.inputs = {_real(path): path for path in inputs}
        self.records: Stages = {}
        # These stages were done, but have lost a file since.
        self.incomplete: set[str] = set()

    def done(self, name: str) -> bool:
        """Say whether a stage has run to its end, with the recipe that is planned now."""
        record = self.records.get(name)
        if record is None or record.written is None or name in self.incomplete:
            return False
        return name not in self.plan or record.recipe == self.plan[name].recipe

    def depend(self, name: str, inputs: Recipe) -> None:
        """Add to a swapped stage's recipe what was not known when the folder was opened."""
        stage = self.plan[name]
        self.plan[name] = stage.model_copy(update={"recipe": (stage.recipe or {}) | inputs})

    def note(self, name: str, fingerprints: dict[str, str]) -> None:
        """Set the fingerprints that are recorded with a stage when it is done."""
        self.plan[name] = self.plan[name].model_copy(update={"fingerprints": fingerprints})

    def outdate(self, names: Collection[str]) -> None:
        """Have these stages made again. The files of those that are swapped in stay until then."""
        swapped = [name for name in names if name in self.records and self._is_swapped(name)]
        self._forget_recipes(swapped)
        self.discard([name for name in names if name not in swapped])

    def _is_swapped(self, name: str) -> bool:
        return name in self.plan and self.plan[name].swapped and self.records[name].written is not None

    def _forget_recipes(self, names: Collection[str]) -> None:
        if names:
            self.records |= {
                name: self.records[name].model_copy(update={"recipe": None}) for name in names
            }
            self._save()

    def intact_files(self, name: str) -> set[str]:
        """Return the files that are left of a stage that ran to its end, whatever its recipe was."""
        record = self.records.get(name)
        if record is None or record.recipe is None:
            return set()
        return self._present([record]).intersection(record.written or ())

    @contextmanager
    def replacing(self, name: str, unchanged: Collection[str] = ()) -> Iterator[str]:
        """Yield the folder to write a stage's files in. The old ones go only if the body ends well.

        `unchanged` files stay as they are. The others are moved in, in the order of the stage's `files`.
        """
        if name not in self.records or not self._is_swapped(name):
            self.discard([name])
            with self.making(name):
                yield self.folder
            return
        stage, before = self.plan[name], self.records[name].written or {}
        drafts = f"{self.folder}/{DRAFTS}/{name}"
        self._require_replaceable(name, before)
        files.remove(files.walk(drafts))
        try:
            yield drafts
            sums = files.checksums([f"{drafts}/{file}" for file in stage.files])
            new = {path[len(drafts) + 1 :]: known for path, known in sums.items()}
            old = {file: before[file] for file in before.keys() - set(unchanged)}
            self._require_replaceable(name, old)
            # From here on a kill leaves whole files of both kinds, and a record that owns them all.
            self.records[name] = Stage(recipe=None, written=new | before)
            self._save()
            self._set_aside([file for file, now in self._checksums(old).items() if now != old[file]])
            for file in new:
                files.move(f"{drafts}/{file}", f"{self.folder}/{file}")
            self._remove(list(old.keys() - new.keys()))
            written = {file: before[file] for file in unchanged} | new
            self.records[name] = self.plan[name].model_copy(update={"files": [], "written": written})
            self.incomplete.discard(name)
            self._save()
        finally:
            files.remove(files.walk(drafts))
            if not files.is_remote(drafts):
                shutil.rmtree(drafts, ignore_errors=True)
                with suppress(OSError):  # It goes only if it is empty.
                    os.removedirs(os.path.dirname(drafts))

    def _require_replaceable(self, name: str, doomed: Collection[str]) -> None:
        present = self._present([self.plan[name], self.records[name]])
        self._require_room([name], present)
        self._require_closed(doomed, present)

    def _require_closed(self, doomed: Collection[str], present: set[str]) -> None:
        self._require_no_input(doomed)
        if busy := next((file for file in doomed if f"{file}-wal" in present), None):
            raise InputError(
                f"{self.folder}/{busy}: is being edited in another program (close it there)"
            )

    @contextmanager
    def making(self, name: str) -> Iterator[None]:
        """Start or resume a stage. It is done if the body ends without an error."""
        log.debug("Making the stage %s in %s", name, self.folder)
        stage, names = self.plan[name], list(self.plan)
        outdated = [n for n in names[names.index(name) + 1 :] if self.plan[n].is_made_from(stage)]
        finished = [n for n, record in self.records.items() if record.written is not None]
        outdated = [n for n in (name, *outdated) if n in finished and not self.plan[n].costly]
        self._require_room([name], self._present([stage]))
        self.outdate(outdated)
        self.records[name] = stage
        self._save()
        yield
        own, is_scratch = list(filter(stage.claims(), self._present([stage]))), matching(stage.scratch)
        written = self._checksums([file for file in own if not is_scratch(file)])
        done = {"files": [], "patterns": [], "written": written}
        self.records[name] = self.plan[name].model_copy(update=done)
        self._save()
        self._remove(list(filter(is_scratch, own)))

    def discard(self, names: Collection[str]) -> None:
        """Remove what these stages wrote, but keep each file that has been edited since."""
        records = {name: record for name, record in self.records.items() if name in names}
        if not records:
            return
        present = self._present(records.values())
        doomed = [file for record in records.values() for file in filter(record.claims(), present)]
        self._require_closed(doomed, present)
        # First forget the recipes, so that a kill from here on can't leave half a result valid.
        self._forget_recipes(records)
        written = {file: known for r in records.values() for file, known in (r.written or {}).items()}
        self._set_aside([file for file, now in self._checksums(written).items() if now != written[file]])
        self._remove(doomed)
        self.records = {name: record for name, record in self.records.items() if name not in names}
        self.incomplete -= set(names)
        self._save()

    @contextmanager
    def held(self, overwrite: bool = False, former: FormerRecipe | None = None) -> Iterator[None]:
        """Lock the folder, and discard the stages that were made otherwise.

        A refusal changes nothing.
        """
        with locked(self.folder):
            self.open(overwrite, former)
            yield

    def open(self, overwrite: bool = False, former: FormerRecipe | None = None) -> None:
        """Do as `held` does, in a folder that is locked already."""
        command, self.records, upgrade = read_ledger(
            self.ledger, self.plan, former or FormerRecipe(self.command, {})
        )
        if command == "train" != self.command and self.records:
            raise InputError(f"{self.folder}: holds a training run (choose another --out)")

        present = self._present([*self.records.values(), *self.plan.values()])
        stale = [
            name
            for name, record in self.records.items()
            if command != self.command
            or name not in self.plan
            or record.recipe != self.plan[name].recipe
        ]
        lost = [
            name for name, record in self.records.items() if not present.issuperset(record.written or ())
        ]
        if overwrite:
            stale += [
                name
                for name, record in self.records.items()
                for damaged in map(self.records.__getitem__, lost)
                if record.is_made_from(damaged) and (damaged.costly or not record.costly)
            ]
        self.incomplete = {name for name in lost if not self.records[name].costly}

        self._require_no_input(
            [f for name in stale for f in filter(self.records[name].claims(), present)]
        )
        self._require_room([name for name in self.plan if name in stale or not self.done(name)], present)
        for name in () if overwrite else stale:
            record = self.records[name]
            if (
                record.costly
                and record.recipe
                and (record.written is not None or any(map(record.claims(), present)))
            ):
                other = self.plan[name].recipe if command == self.command and name in self.plan else None
                raise InputError(f"{self.folder}: {_difference(command, record.recipe, other)}")
        current = [name for name in self.records if name not in stale and self.done(name)]
        log.debug("In %s, up to date: %s; out of date: %s", self.folder, current, stale)
        if upgrade:
            upgrade()
            self._save()
        files.sweep(self.folder)
        staying = [name for name in stale if command == self.command and self._is_swapped(name)]
        self.discard([name for name in stale if name not in staying])
        if overwrite and lost:  # They may have been made from what is lost, under the same recipe.
            self._forget_recipes(staying)

    def _require_room(self, names: Iterable[str], present: set[str]) -> None:
        wanted = [file for name in names for file in filter(self.plan[name].claims(), present)]
        self._require_no_input(wanted)
        owners = [record.claims() for record in self.records.values()]
        owners += [matching(record.scratch) for record in self.records.values()]
        for file in sorted(wanted):
            if not any(owns(file) for owns in owners):
                raise InputError(
                    f"{self.folder}/{file}: is in the way (move it, or choose another --out)"
                )

    def _require_no_input(self, names: Iterable[str]) -> None:
        for name in sorted(names):
            if path := self.inputs.get(_real(f"{self.folder}/{name}")):
                raise InputError(f"{path}: is an input, and would be overwritten (choose another --out)")

    def _present(self, stages: Iterable[Stage]) -> set[str]:
        """List the files where these stages write. The folder may hold a city's imagery too."""
        names = (
            name for s in stages for name in (*s.files, *s.patterns, *s.scratch, *(s.written or ()))
        )
        folders = {name.partition("/")[0] for name in names if "/" in name} - {"", ".", ".."}
        paths = files.listing(self.folder) + [
            p for top in folders for p in files.walk(f"{self.folder}/{top}")
        ]
        return {path[len(self.folder) + 1 :] for path in paths}

    def _checksums(self, names: Iterable[str]) -> dict[str, str]:
        inside = [f"{self.folder}/{name}" for name in names if ".." not in name.split("/")]
        return {path[len(self.folder) + 1 :]: known for path, known in files.checksums(inside).items()}

    def _set_aside(self, names: list[str]) -> None:
        if names:
            folders = (f"{self.folder}/{SET_ASIDE}/{number}" for number in count(1))
            folder = next(folder for folder in folders if not files.exists(folder))
            for name in names:
                files.move(f"{self.folder}/{name}", f"{folder}/{name}")
            self.say(f"Moved {counted(len(names), 'file')} that you may have edited to {folder}")

    def _remove(self, names: list[str]) -> None:
        if names:
            log.debug("Removing %s from %s", counted(len(names), "file"), self.folder)
        files.remove([f"{self.folder}/{name}" for name in names])
        for parent in () if files.is_remote(self.folder) else set(map(os.path.dirname, names)) - {""}:
            with suppress(OSError):  # It goes only if it is empty.
                os.removedirs(f"{self.folder}/{parent}")

    def _save(self) -> None:
        stages = {
            name: record.model_dump(exclude_defaults=True) for name, record in self.records.items()
        }
        write_versioned(self.ledger, {"command": self.command, "stages": stages})


def recorded(folder: str, ledger: str = OUTPUT_MARKER) -> tuple[str | None, Stages]:
    """Return the command that wrote a folder, and the stages that it recorded."""
    return recorded_as_it_is(f"{folder}/{ledger}")


def amend(folder: str, name: str, data: bytes) -> None:
    """Replace a file that another command wrote, so that it doesn't pass for an edited one."""
    path, ledger = f"{folder}/{name}", f"{folder}/{OUTPUT_MARKER}"
    if files.read(path) == data:
        return
    before, record = files.checksums([path])[path], files.read_json(ledger)
    files.write(path, data)
    for stage in record.get("stages", {}).values():
        if (stage.get("written") or {}).get(name) == before:
            stage["written"][name] = files.checksums([path])[path]
            files.write_json(ledger, record)


def _real(path: str) -> str:
    return os.path.realpath(path) if files.is_local(path) else path


def _difference(command: str, old: Recipe, new: Recipe | None) -> str:
    """Tell the user how a folder's results were made otherwise, and what to do about it."""
    fixes = "choose another --out, or replace them with --overwrite"
    if new is None:
        return f"holds the results of `pscnn {command}` ({fixes})"
    changed = next(key for key in new | old if old.get(key) != new.get(key))
    hint = ", or images moved or saved again since" if changed in KNOWN_BY_STAMP else ""
    part, _, key = changed.partition(".")
    # After an upgrade that changes a default, the user has never seen the old value.
    if part == "settings" and changed in old and changed in new:
        fixes = f"go on with --set {shlex.quote(f'{key}={json.dumps(old[changed])}')}, {fixes}"
    return f"holds results made with other {changed.replace('.', ': ', 1)}{hint} ({fixes})"
