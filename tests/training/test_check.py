import pytest

from pscnn_ray.training.check import judge


def test_a_model_that_finds_nothing_is_not_said_to_agree():
    findings = judge([True] + [False] * 10, {"map": [False] * 11})
    assert "found 0 of 1 with panels" in findings["line"]
    assert "too few to judge" in findings["line"]
    assert "found 0 of 1" in findings["warnings"][0]


@pytest.mark.parametrize(("found", "flagged", "warns"), [(19, 1, False), (10, 0, True), (20, 8, True)])
def test_each_kind_is_judged_apart(found, flagged, warns):
    answers = [n < found for n in range(20)] + [n < flagged for n in range(20)]
    findings = judge([True] * 20 + [False] * 20, {"map": answers})
    assert findings["line"].endswith(
        f"found {found} of 20 with panels, and flagged {flagged} of 20 without"
    )
    assert bool(findings["warnings"]) == warns
