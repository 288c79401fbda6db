import pytest

from pscnn_ray import InputError
from pscnn_ray.imagery.paths import find_images, output_names

IMAGES = ["a.TIF", "b [2].jpg", "süd/a.tif"]
STRAYS = ["a.TIF.aux.xml", "a.tfw", "a.TIF.ovr", "Thumbs.db", "notes.txt", "._a.TIF", "__MACOSX/c.png"]


@pytest.fixture
def folder(tmp_path):
    for name in [*IMAGES, *STRAYS, "out/pscnn.json", "out/masks/a.tif"]:
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).touch()
    (tmp_path / "süd/loop").symlink_to(tmp_path)
    return tmp_path


def test_a_folder_gives_its_images_once_and_nothing_else(folder):
    assert list(find_images([folder, folder / "a.TIF"])) == [str(folder / name) for name in IMAGES]


def test_globs_and_names_that_look_like_them(folder):
    assert list(find_images([folder / "s*/*.tif", folder / "b [2].jpg"])) == [
        str(folder / n) for n in IMAGES[1:]
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_list_from_windows(folder, encoding):
    (folder / "list.txt").write_text('"süd\\a.tif"\r\n\r\nb [2].jpg \r\n', encoding)
    assert list(find_images([folder / "list.txt"])) == [str(folder / name) for name in IMAGES[1:]]


@pytest.mark.parametrize("name", ["nowhere", "*.jp2"])
def test_nothing_found_is_an_error(folder, name):
    with pytest.raises(InputError, match=r"no such file|no image"):
        find_images([folder / name])


def test_only_stems_that_clash_keep_their_folders():
    paths = ["/d/2020/a.tif", "/d/2021/A.tif", "/d/2021/b.tif", "/d/c.png", "/d/c.tif"]
    assert output_names(paths) == ["2020/a", "2021/A", "b", "c.png", "c.tif"]
