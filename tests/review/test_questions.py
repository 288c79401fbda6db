import pytest

from pscnn_ray import map_images, open_review
from pscnn_ray.review.questions import progress_of
from tests.support import is_real, save, street


@pytest.fixture
def review(model, tmp_path):
    pixels, finds = street(1, columns=20, rows=16)
    map_images(save(tmp_path / "a.tif", pixels), model=model, out=tmp_path / "out")
    review = open_review(tmp_path / "out")
    review.truly = lambda rows: {r["id"]: "yes" if is_real(finds, r["geometry"]) else "no" for r in rows}
    return review


def test_not_sure_never_settles_teaching(review):
    for _ in range(3):
        review.answer({row["id"]: "unsure" for row in review.next(24)})
    assert not progress_of(review.inventory).is_settled


def test_the_largest_finds_come_first_and_what_teaching_dropped_is_shown_before_it_settles(review):
    largest = review.inventory.installations["area_m2"].nlargest(8).min()
    assert sum(row["area_m2"] >= largest for row in review.next(24)) >= 8
    shown_dropped = 0
    for _ in range(10):
        if progress_of(review.inventory).is_settled:
            break
        asked = review.next(24)
        shown_dropped += sum(not row["kept"] for row in asked)
        review.answer(review.truly(asked))
    assert progress_of(review.inventory).is_settled
    assert shown_dropped >= 15
    assert (review.inventory.given == "").sum() > 100
