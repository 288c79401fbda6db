import pytest

from pscnn_ray.training.check import START, judge


def test_a_model_that_finds_nothing_is_not_said_to_agree():
    findings = judge([True] + [False] * 10, {"map": [False] * 11})
    assert "found 0 of 1 with panels" in findings["line"]
    assert "too few to judge" in findings["line"]
    assert "found 0 of 1" in findings["warnings"][0]


@pytest.mark.parametrize(
    ("lost", "gained", "warns"), [(0, 0, False), (3, 1, False), (9, 1, True), (0, 9, False)]
)
def test_a_model_that_is_clearly_worse_than_its_start_is_called_so(lost, gained, warns):
    own, start = [n >= lost for n in range(60)], [n < 60 - gained for n in range(60)]
    findings = judge(
        [True] * 60 + [False] * 60, {"map": own + [False] * 60, START: start + [False] * 60}
    )
    assert f"started from found {60 - gained} of 60" in findings["line"]
    assert any("does better" in warning for warning in findings["warnings"]) == warns


@pytest.mark.parametrize(("found", "flagged", "warns"), [(19, 1, False), (10, 0, True), (20, 8, True)])
def test_each_kind_is_judged_apart(found, flagged, warns):
    answers = [n < found for n in range(20)] + [n < flagged for n in range(20)]
    findings = judge([True] * 20 + [False] * 20, {"map": answers})
    assert findings["line"].endswith(
        f"found {found} of 20 with panels, and flagged {flagged} of 20 without"
    )
    assert bool(findings["warnings"]) == warns
