import subprocess
import sys

import pytest

from pscnn_ray import Config, InputError, __version__
from pscnn_ray.commands.settings import parse_setting, read_settings
from pscnn_ray.config import PRESETS
from pscnn_ray.runtime import console
from pscnn_ray.runtime.console import progress_line
from tests.support import pscnn, save, scene, wait_for

HEAVY = """
import sys
from pscnn_ray.cli import main
try:
    main(sys.argv[1:])
except SystemExit as exit:
    print(exit.code, [name for name in ("ray", "torch") if name in sys.modules])
"""


def exit_and_heavy_imports(*arguments):
    result = subprocess.run([sys.executable, "-c", HEAVY, *arguments], capture_output=True, text=True)
    return result.stdout.splitlines()[-1]


def test_help_mistakes_and_one_small_image_wait_for_neither_torch_nor_ray(model, tmp_path):
    assert exit_and_heavy_imports("--help") == "0 []"
    assert (
        exit_and_heavy_imports("train", "--labels", "a.csv", "--out", tmp_path, "--set", "sed=1")
        == "2 []"
    )
    assert exit_and_heavy_imports("train", "--labels", "missing.csv", "--out", tmp_path) == "2 []"
    image = save(tmp_path / "a.tif", scene()[0])
    assert exit_and_heavy_imports("map", image, "--model", model, "--out", tmp_path / "out") == "0 []"


@pytest.mark.parametrize("name", ["demo", "train", "map", "evaluate", "compare", "settings"])
def test_each_command_has_an_example(name):
    assert f"  pscnn {name} " in pscnn(name, "--help").stdout.partition("Example:")[2]


def test_version():
    assert __version__ in pscnn("--version").stdout


@pytest.mark.parametrize(
    "flag", [["--gsd", "0"], ["--tilt", "95"], ["--bands", "1,2"], ["--format", "kml"]]
)
def test_a_bad_flag_is_named(flag, model, tmp_path):
    assert flag[0] in pscnn("map", "a.tif", "--model", model, "--out", tmp_path, *flag, code=2).stderr


@pytest.mark.parametrize("preset", PRESETS)
def test_printed_settings_read_back(preset, tmp_path):
    (tmp_path / "a.yaml").write_text(pscnn("settings", "--preset", preset).stdout)
    assert Config.preset("default", read_settings(str(tmp_path / "a.yaml"))) == Config.preset(preset)


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("a.yaml", "mapper:\r\n\trate: 1e-4\r\n\taugment: No\r\ncorrection.rule: off\r\n", "utf-16"),
        (
            "a.json",
            '{"mapper": {"rate": 1e-4, "augment": false}, "correction": {"rule": "off"}}',
            "utf-8-sig",
        ),
        ("a.toml", '# é\ncorrection.rule = "off"\n[mapper]\nrate = 1e-4\naugment = false', "cp1252"),
    ],
)
def test_settings_as_people_save_them(name, text, encoding, tmp_path):
    (tmp_path / name).write_bytes(text.encode(encoding))
    config = Config.preset("default", read_settings(str(tmp_path / name)))
    assert (config.mapper.rate, config.mapper.augment, config.correction.rule) == (1e-4, False, "off")


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("mapper.round=3", 'no setting "mapper.round"'),
        ("mapper.rounds=-1", "mapper.rounds = -1"),
        ("mapper.rate=.nan", "mapper.rate"),
        ("mapper=3", "mapper = 3"),
        ("mining.layers=[conv4_3]", "must be among"),
        ("seed", "KEY=VALUE"),
        ("classifier.weights=", "KEY=VALUE"),
        ("classifier.weights=' '", "classifier.weights"),
    ],
)
def test_bad_settings(assignment, message):
    with pytest.raises(InputError, match=message):
        Config.preset("default", dict([parse_setting(assignment)]))


def test_a_setting_given_twice_is_refused(tmp_path):
    (tmp_path / "a.yaml").write_text("seed: 1\nseed: 2")
    with pytest.raises(InputError, match="given twice"):
        read_settings(str(tmp_path / "a.yaml"))


@pytest.mark.parametrize(
    "text", ["classifier:\n  weights:\n", "opinion.weights: \nseed: 1", "classifier.weights: ''"]
)
def test_blank_weights_do_not_mean_none(text, tmp_path):
    (tmp_path / "a.yaml").write_text(text)
    assert "has no value" in pscnn("settings", "--config", tmp_path / "a.yaml", code=2).stderr


def test_a_bar_never_goes_back_and_a_log_hears_of_a_stage_that_reports_nothing(capsys, monkeypatch):
    for name in ("TICK_S", "FIRST_LINE_S", "LATER_LINES_S"):
        monkeypatch.setattr(console, name, 0.001)
    said = []

    def heard(line):
        said.extend(capsys.readouterr().out.splitlines())
        return any(other.startswith(line) for other in said)

    with console.Console().bar("Working") as update:
        wait_for(lambda: heard("Working: 0 s so far"))
        update(0.5)
        update(0)
        wait_for(lambda: heard("Working: 50%"), seconds=30)
    assert not heard("Working: 0%")


def test_the_demo_ends_with_ones_own_imagery_and_the_review(tmp_path, monkeypatch):
    for step in ("write_town", "train", "map_images", "evaluate", "_hand_on"):
        monkeypatch.setattr(f"pscnn_ray.commands.demo.{step}", lambda *_, **__: None)
    *_, own, _, review = pscnn("demo", "--out", tmp_path).stdout.splitlines()
    assert own.endswith(" map orthophotos --out city")
    assert review.endswith(f" review {tmp_path}/map")


def test_verbose_says_what_is_read_and_what_is_skipped(city, model):
    command = "map", city.image, "--model", model, "--out", city.out
    said = pscnn(*command, "--verbose").stdout
    assert "street.tif" in said
    assert "out of date: []" in said
    assert "up to date" not in pscnn(*command).stdout


@pytest.mark.parametrize(
    ("share", "spent_s", "line"),
    [
        (None, 18, "Mapping: 18 s so far"),
        (0.25, 60, "Mapping: 25%, about 3 min left"),
        (0.01, 100, "Mapping: 1%, about 2.8 h left"),
    ],
)
def test_progress_says_how_long_is_left(share, spent_s, line):
    assert progress_line("Mapping", share, spent_s) == line
