"""The earlier results stay whole until the new ones are complete."""

import errno
import multiprocessing
import os
from itertools import count
from unittest import mock

import geopandas
import pytest

from pscnn_ray import files, map_images, open_review, totals
from tests.inventory.test_corrections import answer_first, inventory
from tests.support import NORTH_UP, PIXEL_M2, load, on_ground, read_json, save, scene, snapshot

RESULTS = ("installations.*", "candidates.parquet", "summary.json", "report.html", "masks/*")


def results(out):
    return [snapshot(out, pattern) for pattern in RESULTS]


def failing_at(number, failure):
    """At that call of `os.replace`, by which every file comes to its place."""
    calls, replace = count(), os.replace
    return mock.patch(
        "os.replace", lambda *paths: failure() if next(calls) == number else replace(*paths)
    )


def full_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_at_any_file_that_is_drafted_leaves_the_results_as_they_were(city):
    answer_first(city.out, "no")
    before, writing = results(city.out), files.writing
    for name in (
        "street.tif",
        "candidates.parquet",
        "installations.gpkg",
        "report.html",
        "summary.json",
    ):
        with (
            mock.patch(
                "pscnn_ray.files.writing",
                lambda path, name=name: full_disk() if path.endswith(name) else writing(path),
            ),
            pytest.raises(OSError, match="space"),
        ):
            totals(city.out, tilt=5)
        assert results(city.out) == before
        assert not (city.out / ".next").exists()
    assert totals(city.out)["tilt_degrees"] == 20


def save_and_die(out, number):
    with failing_at(number, lambda: os._exit(9)):
        open_review(out).save()


@pytest.mark.slow
def test_a_kill_at_any_moment_of_a_save_leaves_an_inventory(model, tmp_path):
    out = tmp_path / "out"
    map_images(save(tmp_path / "a.tif", scene()[0]), model=model, out=out)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pscnn_ray.commands.review"])
    for number in count():
        answer_first(out, ("no", "yes")[number % 2])
        script = "from tests.inventory.test_writing import save_and_die; save_and_die(*arguments)"
        (saving := context.Process(target=exec, args=(script, {"arguments": (out, number)}))).start()
        saving.join()
        assert len(geopandas.read_file(out / "installations.gpkg")) in (1, 2)
        assert read_json(out / "summary.json")["installations"] in (1, 2)
        summary = totals(out)
        assert len(inventory(out)) == summary["installations"] == 1 + number % 2
        assert load(out / "masks/a.tif").sum() * PIXEL_M2 == pytest.approx(summary["area_m2"])
        assert summary["edits"] == {"drawn": 0, "deleted": 0}
        if saving.exitcode != 9:
            break
    assert (saving.exitcode, number > 10) == (0, True)


def test_a_failed_map_with_another_model_leaves_the_earlier_inventory(city, model, tmp_path):
    before = results(city.out)
    with (
        mock.patch("onnxruntime.InferenceSession.run", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        map_images(
            save(tmp_path / "in/street.tif", scene()[0]), model=model, out=city.out, overwrite=True
        )
    assert results(city.out) == before
    with pytest.raises(ValueError, match="unfinished"):
        totals(city.out)


def test_save_redraws_only_the_masks_that_changed(model, tmp_path):
    for n in range(3):
        save(tmp_path / f"in/{n}.tif", scene()[0], NORTH_UP @ NORTH_UP.translation(128 * n, 0))
    out = tmp_path / "out"
    map_images(tmp_path / "in", model=model, out=out)
    before, review = snapshot(out, "masks/*"), open_review(out)
    review.draw(on_ground(250, 40, 260, 50))
    review.save()
    after = snapshot(out, "masks/*")
    assert [after[name] == before[name] for name in sorted(before)] == [True, False, False]
    assert [load(out / f"masks/{n}.tif").sum() - scene()[1].sum() for n in range(3)] == [0, 60, 40]
