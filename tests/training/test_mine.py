import shutil

import numpy as np
import pytest

from pscnn_ray import load_model
from pscnn_ray.arrays import IGNORED, PANEL
from pscnn_ray.runtime.console import Console
from pscnn_ray.runtime.resources import Request
from pscnn_ray.store import tables
from pscnn_ray.store.run import LABELLED_TILES, Run
from pscnn_ray.training import labeller
from pscnn_ray.training.look_alikes import LookAlikes
from pscnn_ray.training.miner import Miner
from pscnn_ray.training.start import Teacher, fetch_initial
from tests.support import rows


@pytest.fixture
def mined(run, tmp_path):
    """A function that mines one part into a copy of the run, and gives its positives and negatives."""
    ignored = shutil.ignore_patterns("pseudo_labels", "negatives", "mining")
    copy = Run.open(str(shutil.copytree(run, tmp_path / "run", ignore=ignored)))

    def mine(teacher=None, **part):
        if teacher == "the run":
            fetch_initial(Console(), copy, load_model(run))
        miner = Miner(copy, Request(1, 0, 0, 1))
        if callable(teacher):
            miner.labeller.teacher = Teacher(teacher, 0.8)
        miner({"number": 9, "labelled": [], "blocks": [], "empty": False} | part)
        folders = (tables.parts(copy / name) for name in ("pseudo_labels", "negatives"))
        return [[row for path in paths for row in tables.read(path)] for paths in folders]

    return mine


@pytest.fixture
def found(run):
    return [row for row in rows(run / "pseudo_labels") if row["mined"]][:8]


@pytest.fixture
def marked(run):
    return [r for r in rows(run / LABELLED_TILES) if r["label"] and tables.is_for_training(r)][:8]


def sees(probability):
    return lambda tiles: np.full(tiles.shape[:3], probability, np.float32)


def test_what_looks_like_panels_on_empty_ground_is_a_hard_negative(mined, found):
    positives, negatives = mined(blocks=found, empty=True)
    assert not positives
    assert [row["id"] for row in negatives] == [row["id"] for row in found]
    assert all(row["weight"] > 0.5 for row in negatives)


def test_the_model_that_a_run_starts_from_draws_its_labels(mined, found):
    positives, _ = mined("the run", blocks=found)
    assert len(positives) >= 5
    for row in positives:
        assert row["taught"]
        assert tables.image_of(row, "activation")[tables.image_of(row) == PANEL].min() >= 127


def test_a_positive_that_the_teacher_does_not_see_is_not_mined(mined, found):
    assert mined(sees(0.01), blocks=found) == [[], []]


def test_what_the_teacher_takes_for_panels_is_not_mined_as_a_negative(mined, run):
    plain = [row for row in rows(run / "negatives") if "unlabelled" in row["source"]][:60]
    assert mined(sees(0.9), blocks=plain) == [[], []]
    assert mined(sees(0.01), blocks=plain)[1]


def test_a_marked_tile_that_the_teacher_misses_gets_the_classifiers_label(mined, marked):
    positives, _ = mined(sees(0.01), labelled=marked)
    assert [(row["id"], row["taught"]) for row in positives] == [(row["id"], False) for row in marked]


def test_beside_drawn_tiles_a_registered_system_waits_for_the_unet(mined, marked, monkeypatch):
    monkeypatch.setattr(labeller, "ENOUGH_DRAWN", 0)
    positives, _ = mined(labelled=[row | {"kwp": 5.0} for row in marked])
    assert [row["kwp"] for row in positives] == [5] * 8
    assert all((tables.image_of(row) == IGNORED).all() for row in positives)


def test_negatives_that_fooled_the_unet_come_again():
    look_alikes, tiles = LookAlikes(), [{"id": n} for n in range(1000)]
    look_alikes.note([{"id": "array", "mask": b""}, *tiles], [1] + [n % 2 for n in range(1000)])
    assert look_alikes.rows == tiles[1::2]
    drawn = list(look_alikes.mixed_into(iter([{"id": "plain"}] * 2000), np.random.default_rng(0)))
    assert np.mean([row["id"] != "plain" for row in drawn]) == pytest.approx(0.4, abs=0.04)
