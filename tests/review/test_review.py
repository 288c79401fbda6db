import csv
import shutil

import geopandas
import numpy as np
import pytest
import shapely
from pyproj import Transformer

from pscnn_ray import InputError, map_images, open_review
from pscnn_ray.inventory.log import Log
from pscnn_ray.review.labels import tiles_of_corrections
from tests.support import (
    MINIMAL,
    NORTH_UP,
    UTM,
    colour_model,
    load,
    pscnn,
    read_json,
    rows,
    save,
    scene,
    snapshot,
    street,
)


def verdicts(out):
    return {row["id"]: row["verdict"] for row in rows(out / "installations.parquet")}


def lon_lat(column, row):
    return Transformer.from_crs(UTM, 4326, always_xy=True).transform(*NORTH_UP @ (column, row))


def test_teaching_carries_over_to_the_unanswered_and_saving_runs_no_network(city, model):
    review, networks = open_review(city.out), snapshot(city.out, "parts/probabilities/*")
    asked = review.next(24)
    assert list(asked[0]) == list(rows(city.out / "candidates.parquet")[0])
    review.answer(city.truly(asked))
    review.answer(city.truly(review.next(12)))
    summary = review.save()

    real = [box for box, is_real in city.finds if is_real]
    assert summary.items() <= read_json(city.out / "summary.json").items()
    assert (summary["installations"], summary["estimate"]) == (len(real), None)
    assert set(verdicts(city.out).values()) == {"yes", None}
    np.testing.assert_array_equal(load(city.out / "masks/street.tif"), scene(384, 640, real)[1])
    assert len(geopandas.read_file(city.out / "installations.gpkg")) == len(real)
    assert "unchecked" in (city.out / "report.html").read_text()
    assert snapshot(city.out, "parts/probabilities/*") == networks
    before = snapshot(city.out)
    assert map_images(city.image, model=model, out=city.out) == summary
    assert snapshot(city.out) == before


def test_a_yes_is_always_kept_and_a_no_never_and_the_last_answer_stands(city):
    review = open_review(city.out)
    answers = city.truly(review.next(60))
    pool, array, withdrawn = (
        next(k for k, v in list(answers.items())[n:] if v == w)
        for w, n in (("no", 0), ("yes", 0), ("yes", 30))
    )
    review.answer(answers)
    open_review(city.out).answer({pool: "yes", array: "no", withdrawn: None})  # A second one, meanwhile.
    review.save()
    kept = verdicts(city.out)
    assert (kept[pool], array in kept, kept[withdrawn]) == ("yes", False, None)
    pscnn("totals", city.out, "--min-score", 1)
    assert set(verdicts(city.out).values()) == {"yes"}


@pytest.mark.parametrize("placed", [True, False])
def test_answers_follow_the_imagery_to_another_model_and_folder_but_not_to_another_year(
    placed, model, tmp_path
):
    (pixels, _), out, where = (
        street(),
        tmp_path / "out",
        {} if placed else {"transform": None, "crs": None},
    )
    map_images(save(tmp_path / "a/x.tif", pixels, **where), model=model, out=out)
    review = open_review(out)
    review.answer({row["id"]: ("yes", "no")[n % 2] for n, row in enumerate(review.next(60))})
    log, areas = (out / "verdicts.csv").read_bytes(), review.save()["area_m2"]

    # Its outlines differ, and it misses the small arrays.
    other = colour_model(tmp_path / "other", resolution_m=0.45, min_area_m2=15)
    summary = map_images(
        save(tmp_path / "b/x.tif", pixels, **where), model=other, out=out, overwrite=True
    )
    assert len(rows(out / "candidates.parquet")) < 60
    assert list(verdicts(out).values()) == ["yes"] * 30
    assert summary["area_m2"] == pytest.approx(areas, rel=0.15)
    assert load(out / "masks/x.tif").sum() * 0.09 == pytest.approx(summary["area_m2"], rel=0.03)

    summary = map_images(
        save(tmp_path / "b/x.tif", street(1)[0], **where), model=model, out=out, overwrite=True
    )
    assert (summary["installations"], summary["answers"]["on_other_imagery"]) == (60, 60)
    assert (out / "verdicts.csv").read_bytes() == log


def test_the_log_survives_a_torn_row_and_a_spreadsheet(city):
    review, path = open_review(city.out), city.out / "verdicts.csv"
    first, second, third = (row["id"] for row in review.next(3))
    review.answer({first: "yes"})
    review.answer({first: "no", second: "yes"})
    path.write_bytes(path.read_bytes()[:-30])
    review.answer({third: "unsure"})
    expected = [(first, "yes"), (first, "no"), (third, "unsure")]
    assert [verdict[:2] for verdict in Log(str(city.out)).read()] == expected

    header, *lines = csv.reader(path.open())
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file, delimiter=";").writerows(
            [*row[::-1], "ä"] for row in [header, *lines[::-1]] if len(row) == len(header)
        )
    review.answer({second: "no"})
    assert [verdict[:2] for verdict in Log(str(city.out)).read()] == [*expected, (second, "no")]
    path.write_text(path.read_text().replace("degrees", "metres"))
    with pytest.raises(InputError, match=r"row \d: is damaged"):
        Log(str(city.out)).read()


def test_what_cannot_be_reviewed_says_what_to_do(city, model, tmp_path):
    review = open_review(city.out)
    name = review.next(1)[0]["id"]
    for answers, words in (
        ({name: "yes", "pv-0": "no"}, "no candidate"),
        ({name: "maybe"}, "no answer"),
    ):
        with pytest.raises(InputError, match=words):
            review.answer(answers)
    assert not (city.out / "verdicts.csv").exists()

    def refusal(folder):
        return pscnn("review", folder, "--no-browser", code=2).stderr

    assert "holds no map" in refusal(tmp_path)
    shutil.move(city.image, tmp_path / "elsewhere.tif")
    assert "has moved" in refusal(city.out)
    assert "In all: 60" in pscnn("totals", city.out, "--tilt", 30).stdout
    shutil.rmtree(city.out / "parts")
    assert "is missing (run the same" in refusal(city.out)
    map_images(tmp_path / "elsewhere.tif", model=model, out=city.out, overwrite=True)
    shutil.rmtree(city.out / "parts/candidates")
    map_images(tmp_path / "elsewhere.tif", model=model, out=city.out, overwrite=True)
    assert len(open_review(city.out).next(99)) == 60


def test_a_no_beside_an_array_is_no_tile_without_panels(model, tmp_path):
    boxes = [(40, 40, 12, 12), (40, 60, 12, 12), (40, 240, 12, 12)]
    map_images(save(tmp_path / "a.tif", scene(128, 448, boxes)[0]), model=model, out=tmp_path / "out")
    review = open_review(tmp_path / "out")
    ids = [row["id"] for row in rows(tmp_path / "out/candidates.parquet")]
    review.answer(dict(zip(ids, ("yes", "no", "no"), strict=True)))
    review.mark_missed(*lon_lat(380, 60))
    tiles = tiles_of_corrections(review.inventory, 19.2)
    assert [(row.tile.window.col_off + 32, row.label) for row in tiles] == [
        (46, True),
        (246, False),
        (380, True),
    ]
    assert review.save()["answers"]["missed"] == 1


@pytest.mark.slow
def test_training_takes_answers_outlines_and_a_register_together(shared_ray, city, tmp_path):
    (review := open_review(city.out)).answer(city.truly(review.next(60)))
    pixels, finds = street(2)
    place, real = NORTH_UP @ NORTH_UP.translation(0, 1000), [box for box, is_real in finds if is_real]
    image = save(tmp_path / "more.tif", pixels, place)
    drawn = [shapely.box(*place @ (x, y + h), *place @ (x + w, y)) for y, x, h, w in real[:10]]
    geopandas.GeoSeries(drawn, crs=UTM).to_file(tmp_path / "drawn.gpkg")
    points = [place @ (x + 4, y + 4) for y, x, _, _ in real[10:20]] + [(400_000, 5_000_000)]
    (tmp_path / "register.csv").write_text("X;Y;kWp\n" + "".join(f"{x};{y};5\n" for x, y in points))
    labels = [
        word
        for name in (city.out, tmp_path / "drawn.gpkg", tmp_path / "register.csv")
        for word in ("--labels", name)
    ]
    said = pscnn(
        "train",
        *labels,
        "--unlabelled",
        image,
        *MINIMAL,
        "--set",
        "holdout=0",
        "--out",
        tmp_path / "run",
    ).stdout
    yes = sum(is_real for _, is_real in city.finds)
    assert f"{yes + 20} tiles with panels, {60 - yes} without" in said
    assert "left out 1 place" in said
    own = {row["id"] for row in rows(tmp_path / "run/pseudo_labels") if row["drawn"]}
    areas = [
        row["label_area"] for row in rows(tmp_path / "run/corrections/round-002") if row["id"] in own
    ]
    assert sorted(areas) == pytest.approx(sorted(h * w for _, _, h, w in real[:10]), rel=0.1)
