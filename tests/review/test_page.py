"""The page in a real browser."""

import re
import signal

import cv2
import geopandas
import numpy as np
import pytest
import urllib3
from playwright.sync_api import expect

from pscnn_ray import map_images, open_review, totals
from pscnn_ray.inventory.inventory import totals_of
from pscnn_ray.report.quote import quote_of
from tests.review.user import User, stored
from tests.support import BLUE, PIXEL_M2, read_json, rows, save, scene, street, wait_for

HOSTILE = "<img src=x onerror=alert(1)>"
TABLET = {"viewport": {"width": 820, "height": 1100}, "has_touch": True, "is_mobile": True}
CORNERS = (0, 0), (80, 0), (80, 80), (0, 80)


def started(page, link, hand="mouse"):
    user = User(page, link, hand)
    if page.is_visible("#welcome"):
        user.press("welcome showDialog")
    return user


@pytest.fixture
def plot(model, tmp_path):
    """One square. It holds a find, an array that the network sees faintly, and one that it misses."""
    pixels, _ = scene(160, 160, [(20, 20, 20, 30)])
    pixels[70:90, 65:95] = (100, 100, 156)
    pixels[120:140, 20:50] = 40
    map_images(save(tmp_path / "plot.tif", pixels), model=model, out=tmp_path / "plot")
    return tmp_path / "plot"


@pytest.mark.slow
@pytest.mark.parametrize("hand", ["mouse", "keys", "touch"])
def test_every_control(hand, page, link_to, city):
    mark = (review := open_review(city.out)).mark_missed(
        *geopandas.read_parquet(city.out / "installations.parquet")[:1]
        .translate(8, 0)
        .centroid.to_crs(4326)[0]
        .coords[0]
    )
    user = User(page.on_device(**TABLET) if hand == "touch" else page, link_to(city.out), hand)
    page, trouble = user.page, page.trouble
    user.press("showDialog welcome", "welcome showDialog", "showDialog quote")
    user.reads("#quote", "unchecked")
    user.press("quote showDialog")

    first, second, third, fourth, fifth, *_ = user.cards()
    user.press(
        "answerCard yes", "answerCard no", "answerCard unsure", "lookCloser", "closer answerCard no"
    )
    user.reads("#closer .size", "Not counted")
    user.press("closer undo", "closer moveCursor 1", "closer answerCard yes", "closer moveCursor -1")
    assert stored(city.out) == {
        mark: "missed",
        first: "yes",
        second: "no",
        third: "unsure",
        fifth: "yes",
    }
    across = page.inner_text("#closer .file").split()[0]
    user.press("closer zoomCloser 1", "closer toggleOutlines")
    assert page.inner_text("#closer .file").split()[0] != across
    expect(page.locator("#closer svg")).to_be_hidden()
    user.press("closer zoomCloser -1", "closer showDialog", "toggleOutlines")
    for answer in ("yes", "unsure", "no"):
        user.press(f"answerRest {answer}")
        assert user.cards()[fourth] == stored(city.out)[fourth] == answer
        user.press("undo")
        assert fourth not in stored(city.out)
    user.press("redo", "open teach")
    assert not {first, fourth} & user.cards().keys()
    user.press("answerRest yes")

    user.press("open answers")
    newest = list(user.cards())
    user.press("turnPage 1")
    assert [*newest, *user.cards()] == list(stored(city.out))[::-1][:48]
    user.press("turnPage -1")
    user.choose("#listed", "drawn,missed")
    user.press("answerCard")
    assert mark not in stored(city.out)

    user.press("open map")
    user.choose("#only", "unanswered")
    user.press("stepToFind 1", "stepToFind 1", "stepToFind -1")
    user.reads("#notice", "Find 1 of")
    user.choose("#only", "uncounted")
    user.press("stepToFind 1")
    page.select_option("#only", "all")
    user.wait()
    user.point_at((0, 0))
    name = page.get_attribute("#map .selected", "data-id")
    for answer in ("unsure", "no", "yes"):
        user.press(f"answerSelected {answer}")
        assert stored(city.out)[name] == answer
        expect(page.locator(f"#map .selected.{answer}")).to_have_count(1)
    user.press("answerSelected")
    assert name not in stored(city.out)
    user.press("reshape", "drop", "reshape", "drawAnew")
    user.point_at(*CORNERS)
    user.press("removeCorner")
    expect(page.locator(".corner")).to_have_count(3)
    user.press("keepDraft", "showAll")
    assert list(stored(city.out).values())[-1] == "drawn"
    assert name not in set(review.inventory.installations["id"])

    user.press("open check", "cantTell")
    user.reads("#task", "square 2 of 8")
    user.press(*["stepToFind 1", "answerSelected no"] * 3, "drop", "showAll", "confirm")
    user.reads("#task", "Look again")
    user.press("showAll", "confirm", "confirm")
    user.press("open answers")
    user.choose("#listed", "checked,unclear")
    assert list(user.cards().values()) == ["checked", "unclear"]
    user.press("reopenSquare")
    user.reads("#task", "square 2 of 8")

    (city.out / "installations.gpkg-wal").touch()
    user.press("save")
    user.reads("#trouble", "another program")
    assert all("400" in line for line in trouble)
    trouble.clear()
    (city.out / "installations.gpkg-wal").unlink()
    user.press("dismiss", "save")
    user.reads("#notice", "installations.gpkg")
    with page.expect_popup() as report:
        page.click("#notice a")
    expect(report.value.locator("body")).to_contain_text("The map's own sum")
    of_worklist = {
        "open worklist",
        "confirmSite",
        "stepToSite 1",
        "stepToSite -1",
    }  # It has its own test.
    assert user.pressed >= user.every_control() - of_worklist


@pytest.mark.parametrize("hand", ["mouse", "touch"])
def test_a_square_is_mended_by_a_click_by_corners_and_by_dragging(hand, page, link_to, plot):
    user = started(page.on_device(**TABLET) if hand == "touch" else page, link_to(plot), hand)
    user.press("open check")
    find = user.page.locator("#map .shape").bounding_box()
    scale = find["height"] / 20

    def at(column, row):
        return find["x"] + (column - 20) * scale, find["y"] + (row - 20) * scale

    def pixels_drawn():
        arrays = open_review(plot).inventory.installations
        return (arrays["area_m2"][arrays["verdict"] == "drawn"] / PIXEL_M2).tolist()

    user.touch(*at(80, 80))
    user.reads("#task", "saw this faintly")
    user.press("keepDraft")
    for corner in ((20, 120), (50, 120), (50, 140), (20, 140), (20, 120)):
        user.touch(*at(*corner))
        user.wait()
    assert pixels_drawn() == pytest.approx([600, 600], rel=0.2)

    user.touch(*at(35, 30))
    user.press("reshape")
    user.drag(*user.middle_of(".corner.middle"), 60, 60)
    expect(user.page.locator(".corner:not(.middle)")).to_have_count(5)
    user.drag(*user.middle_of(".corner"), 50, 50)
    user.press("keepDraft", "confirm", "confirm")
    assert len(pixels_drawn()) == 3
    assert pixels_drawn()[2] != pytest.approx(600, rel=0.02)
    user.reads("#task", "All the ground is checked")
    user.press("save")
    quote = quote_of(read_json(plot / "summary.json"))
    assert user.page.inner_text("#total").split("\n") == [quote.headline, quote.own_sum]

    user.press("undo")
    user.reads("#notice", "Took back your check of square 1")
    user.reads("#task", "square 1 of 1")


def test_no_key_or_tap_answers_what_the_user_did_not_mean(page, link_to, city):
    page.set_viewport_size({"width": 1280, "height": 600})
    user = started(page, link_to(city.out), "keys")
    ids = list(user.cards())
    page.dblclick("#grid .card:nth-child(3) .picture")
    for key in ("Shift+N", "Enter"):
        page.keyboard.press(key)
    user.wait()
    assert (list(user.cards()), stored(city.out)) == (ids, {})
    for key in "y" * 22 + "nn":
        page.keyboard.press(key)
    user.wait()
    assert stored(city.out) == dict.fromkeys(ids[2:], "yes")
    assert page.locator("header").bounding_box()["y"] == 0

    user.press("open teach")
    for _ in range(30):
        page.keyboard.down("z")
    page.keyboard.up("z")
    user.wait()
    assert (list(user.cards()), list(stored(city.out))) == (ids, ids[2:-1])
    assert page.get_attribute("#grid .chosen", "data-id") == ids[-1]
    user.reads("#notice", "Took back “Yes”")

    user.press("open map")
    page.dblclick("#map .shape >> nth=5")
    user.wait()
    assert list(stored(city.out)) == ids[2:-1]
    place = page.locator("#map .shape.selected").bounding_box()
    page.reload()
    user.wait()
    assert any(
        own.bounding_box() == pytest.approx(place, abs=6) for own in page.locator("#map .shape").all()
    )
    user.press("showAll")
    page.mouse.click(100, 70)
    user.reads("#notice", "outside the ground")
    expect(page.locator("#map .shape")).to_have_count(60)


def test_a_killed_server_loses_nothing_and_its_warning_stays(page, serve, city):
    server, link = serve(city.out)
    user = started(page, link)
    user.press("answerCard no")
    page.wait_for_load_state("networkidle")
    server.kill()
    server.wait()
    user.press("answerCard yes")
    user.reads("#trouble", "was not stored")
    assert "yes" not in user.cards().values()
    expect(page.locator(".card[aria-busy=true]")).to_have_count(0)
    assert all("ERR_CONNECTION" in line for line in page.trouble)

    server, link = serve(city.out)
    started(page, link).reads("#advice", "1 of 60")
    page.wait_for_load_state("networkidle")
    page.goto("about:blank")
    page.trouble.clear()
    server.send_signal(signal.SIGINT)
    assert server.wait(60) == 0
    assert read_json(city.out / "summary.json")["answers"]["no"] == 1


def test_an_open_page_follows_other_commands_and_shows_a_drawn_outline(page, link_to, city):
    (user := started(page, link_to(city.out))).press("open map")
    user.reads("#total", "241 kWp")
    totals(city.out, kwp_per_m2=0.34)
    user.reads("#total", "483 kWp")
    expect(page.locator("#save")).to_have_text("Saved")
    frame = geopandas.read_file(city.out / "installations.gpkg")
    frame.loc[0, "geometry"] = frame.geometry[0].buffer(3)
    frame[:-2].to_file(city.out / "installations.gpkg", layer="installations")
    user.reads("#total", "58 installations")
    expect(page.locator("#save")).to_have_text("Save")
    expect(page.locator("#map .drawn")).to_have_count(1)


def test_images_with_no_place_are_shown_alone_and_names_stay_text(page, link_to, model, tmp_path):
    images = [
        save(tmp_path / f"{HOSTILE}{n}.tif", scene(boxes=[(30, 30, 20, 30 - n)])[0], None, None)
        for n in range(2)
    ]
    map_images(images, model=model, out=(out := tmp_path / HOSTILE))
    (user := started(page, link_to(out))).press("lookCloser")
    user.reads("#closer .file", HOSTILE)
    assert page.inner_text("h1") == HOSTILE
    user.press("closer showDialog", "open map", "stepToFind 1", "stepToFind 1")
    user.reads("#advice", f"{HOSTILE}1 has no georeference")
    x, y = map(int, user.middle_of("#map .selected"))
    shown = cv2.imdecode(np.frombuffer(page.screenshot(), np.uint8), cv2.IMREAD_COLOR_RGB)
    assert shown[y, x] == pytest.approx(BLUE, abs=3)
    user.press("reshape", "keepDraft")
    (_, drawn) = open_review(out).inventory.installations.itertuples()
    assert (drawn.source, drawn.geometry.bounds) == (
        images[1],
        pytest.approx((30, 30, 59, 50), abs=0.01),
    )


@pytest.mark.parametrize("steps", [40, pytest.param(300, marks=pytest.mark.slow)])
def test_after_any_actions_the_page_the_log_and_the_totals_agree(steps, page, link_to, model, tmp_path):
    out, rng = tmp_path / "out", np.random.default_rng(steps)
    map_images(save(tmp_path / "a.tif", street(rows=4, columns=8)[0]), model=model, out=out)
    review, link = open_review(out), link_to(out)
    users = [started(tab, link) for tab in (page, page.context.new_page())]
    user, kinds = users[0], set()
    for _ in range(steps):
        luck, offered = rng.random(), user.offered()
        if luck < 0.04:
            user.page.reload()
        elif luck < 0.08:
            user = users[users[0] is user]
            user.page.bring_to_front()
        elif luck < 0.3 and user.page.is_visible("#map") and not user.page.is_visible("dialog[open]"):
            user.point_at(*rng.integers(-200, 200, (rng.integers(1, 5), 2)).tolist())
        else:
            user.hand = rng.choice(["mouse", "keys"])
            odds = np.array(
                [4.0 if re.search("answer[CS]|confirm|keep|undo", own) else 1 for own in offered]
            )
            user.press(str(rng.choice(offered, p=odds / odds.sum())))
        user.wait()

        inventory, said = review.inventory, stored(out)
        quote = quote_of(totals_of(inventory.installations) | {"estimate": inventory.estimate})
        script = "async (stamp) => (await import('./page/store.js')).state.status.stamp === stamp"
        wait_for(lambda: user.page.evaluate(script, review.stamp), 30)  # noqa: B023
        user.wait()
        assert user.page.inner_text("#total").split("\n") == [quote.headline, quote.own_sum]
        assert user.page.is_enabled("#save") != review.is_saved
        assert all(said.get(name, "") == answer for name, answer in user.cards().items())
        script = "(shapes) => shapes.map((own) => [own.dataset.id, own.classList.contains('counted')])"
        for name, is_counted in user.page.eval_on_selector_all("#map:not([hidden]) .shape", script):
            assert is_counted == (name in set(inventory.installations["id"]))
        kinds |= set(said.values())
    assert steps < 300 or kinds >= {"yes", "no", "unsure", "drawn", "checked"}
    assert review.save()["area_m2"] == pytest.approx(inventory.installations["area_m2"].sum())
    page.trouble[:] = [line for line in page.trouble if "400" not in line]  # Outlines that were refused.


def test_the_server_answers_only_its_own_page(serve, city):
    _, link = serve(city.out)
    root, body = (
        link.rsplit("/", 2)[0],
        {"ids": [rows(city.out / "candidates.parquet")[0]["id"]], "answer": "no"},
    )

    def status(url, headers=None, **options):
        return urllib3.request(
            "POST" if options else "GET", url, headers=headers, redirect=False, **options
        ).status

    assert root.startswith("http://127.0.0.1:")
    assert [status(f"{root}/{path}") for path in ("", "status", "wrong/status")] == [403] * 3
    assert status(link, {"Host": "elsewhere.example"}) == 403
    assert status(f"{link}answer", {"Origin": "http://elsewhere.example"}, json=body) == 403
    assert {
        status(link + path) for path in ("page/..%2fserver.py", "summary.json", "pictures/1/none")
    } == {404}
    assert status(f"{link}answer", json={"ids": 3}) == 400
    assert not stored(city.out)
    assert status(f"{link}answer", {"Origin": root}, json=body) == 200
