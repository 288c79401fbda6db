import shutil

import numpy as np
import pytest

from pscnn_ray.method.verifier import Verifier
from pscnn_ray.runtime.resources import Request
from pscnn_ray.store import tables
from pscnn_ray.store.run import Run
from pscnn_ray.training.miner import Miner
from tests.support import rows


@pytest.mark.parametrize(
    ("bias", "empty", "passes"), [(9, False, True), (-9, False, False), (9, True, False)]
)
def test_a_positive_that_fails_the_verifier_or_lies_on_empty_ground_is_a_hard_negative(
    bias, empty, passes, run, tmp_path
):
    found = [row for row in rows(run / "pseudo_labels") if row["mined"]][:8]
    shutil.copytree(
        run, tmp_path / "run", ignore=shutil.ignore_patterns("pseudo_labels", "negatives", "mining")
    )
    verifier = Verifier(np.zeros(24, np.float32), np.zeros(24), np.array([bias]))
    miner = Miner(Run.open(str(tmp_path / "run")), verifier, Request(1, 0, 0, 1))
    miner({"number": 9, "labelled": [], "blocks": found, "empty": empty})
    taken, other = ("pseudo_labels", "negatives")[:: 1 if passes else -1]
    written = rows(tmp_path / "run" / taken)
    assert [row["id"] for row in written] == [row["id"] for row in found]
    assert passes or all(row["weight"] > 0.5 for row in written)
    assert not tables.parts(str(tmp_path / "run" / other))
