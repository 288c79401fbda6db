import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rasterio.transform import Affine
from rasterio.windows import Window

from pscnn_ray.imagery.context import Surroundings, origin_of, read_in_context
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.imagery.windows import shifted
from tests.support import NORTH_UP, save, source_of

GROUND = np.random.default_rng(0).integers(40, 200, (90, 120, 1), np.uint8).repeat(3, 2)


@pytest.fixture(scope="module", params=[0, 0.5, 30], ids=["plain", "half a pixel off", "turned"])
def files(request, tmp_path_factory):
    """Nine that abut, by their corners in `GROUND`."""
    folder, change = tmp_path_factory.mktemp("files"), request.param
    grid = NORTH_UP @ (Affine.rotation(change) if change > 1 else Affine.translation(change, change))
    corners = [(left, top) for top in (0, 30, 60) for left in (0, 40, 80)]
    return {
        (x, y): source_of(
            save(
                folder / f"{x}-{y}.tif", GROUND[y : y + 30, x : x + 40], grid @ Affine.translation(x, y)
            )
        )
        for x, y in corners
    }


@given(n=st.integers(0, 8), margin=st.integers(1, 50))
def test_a_blocks_context_comes_from_the_files_around_it(n, margin, files):
    (left, top), source = list(files.items())[n]
    block = Tile(source, Window(10, 0, 30, 20))
    window, pixels, missing = read_in_context(
        block, margin, Surroundings([*files.values()]).of(block, margin)
    )
    expected = Window(left + 10 - margin, top - margin, 30 + 2 * margin, 20 + 2 * margin).crop(90, 120)
    assert shifted(window, left, top) == expected
    np.testing.assert_array_equal(pixels, GROUND[expected.toslices()])
    assert not missing.any()


def test_files_that_abut_count_their_pixels_from_one_origin(files):
    assert (
        len({tuple(np.subtract(origin_of(source.grid), corner)) for corner, source in files.items()})
        == 1
    )


def test_a_file_with_other_pixels_or_one_that_is_gone_gives_no_context(tmp_path):
    own = source_of(save(tmp_path / "a.tif", GROUND))
    finer = source_of(
        save(tmp_path / "b.tif", GROUND, NORTH_UP @ Affine.translation(0, 90) @ Affine.scale(0.5))
    )
    gone = source_of(save(tmp_path / "c.tif", GROUND, NORTH_UP @ Affine.translation(120, 0)))
    (tmp_path / "c.tif").unlink()
    assert Surroundings([own, finer, gone]).of(Tile.whole(own), 9) == [gone]
    _, pixels, missing = read_in_context(Tile.whole(own), 9, [gone])
    np.testing.assert_array_equal(pixels[:, :120], GROUND)
    assert missing[:, 120:].all()
