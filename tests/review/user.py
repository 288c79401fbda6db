"""Someone at the review's page, with a mouse, a keyboard or a finger."""

from itertools import compress

from playwright.sync_api import expect

from pscnn_ray.inventory.log import Log, standing

CONTROLS = "[data-do]:not(select)"
# The controls that are shown in the open dialog, or else on the page. Of the cards, the ringed one's.
OFFERED = """(selector) =>
  [...(document.querySelector("dialog[open]") ?? document.body).querySelectorAll(selector)]
  .filter((own) => own.checkVisibility() && !own.closest(".card:not(.chosen)"))"""
NAME = "(own) => [own.closest('dialog')?.id, own.dataset.do, own.dataset.with].filter(Boolean).join(' ')"


def stored(folder):
    """The last word that stands under each id."""
    log = Log(str(folder)).read()
    return {row.id: row.answer for row in compress(log, standing(log))}


class User:
    def __init__(self, page, link, hand="mouse"):
        self.page, self.hand, self.pressed = page, hand, set()
        page.goto(link)
        self.wait()

    def wait(self):
        """Until the page has drawn all that the server has to say."""
        loading = "#map:not([hidden]) .leaflet-tile:not(.leaflet-tile-loaded)"
        idle = f"body[data-ready][aria-busy=false]:not(:has({loading}))"
        for _ in range(2):
            self.page.wait_for_selector(idle, state="attached")
            self.page.evaluate("new Promise(requestAnimationFrame)")

    def offered(self):
        """The controls that can be pressed, each named by its dialog, its action and its argument."""
        script = f"(selector) => ({OFFERED})(selector).filter((own) => !own.disabled).map({NAME})"
        return self.page.evaluate(script, CONTROLS)

    def every_control(self):
        script = f"""(selector) => [document, document.getElementById("card").content]
          .flatMap((root) => [...root.querySelectorAll(selector)]).map({NAME})"""
        return set(self.page.evaluate(script, CONTROLS))

    def press(self, *names):
        for name in names:
            script = f"([selector, name]) => ({OFFERED})(selector).find((own) => ({NAME})(own) === name)"
            control = self.page.evaluate_handle(script, [CONTROLS, name]).as_element()
            assert control, f"{name} is not among {self.offered()}"
            assert control.is_enabled(), name
            if self.hand == "keys":
                self.page.keyboard.press(control.get_attribute("data-key"))
            else:
                control.scroll_into_view_if_needed()
                box = control.bounding_box()
                assert self.hand == "mouse" or min(box["width"], box["height"]) >= 44, name
                self.touch(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
            self.pressed.add(name)
            self.wait()

    def choose(self, select, value):
        if self.hand == "keys":
            self.page.focus(select)
            while self.page.input_value(select) != value:
                self.page.keyboard.press("ArrowDown")
            self.page.evaluate("document.activeElement.blur()")
        else:
            self.page.select_option(select, value)
        self.wait()

    def touch(self, x, y):
        if self.hand == "touch":
            self.page.wait_for_timeout(450)  # Sooner, it would be the second half of a double tap.
            self.page.touchscreen.tap(x, y)
        else:
            self.page.mouse.click(x, y)

    def drag(self, x, y, across, down):
        steps = [(x + across * n / 4, y + down * n / 4) for n in range(5)]
        if self.hand == "touch":
            browser = self.page.context.new_cdp_session(self.page)
            for kind, (x, y) in zip(["touchStart", *["touchMove"] * 4], steps, strict=True):
                browser.send(
                    "Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y}]}
                )
            browser.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        else:
            self.page.mouse.move(x, y)
            self.page.mouse.down()
            for step in steps[1:]:
                self.page.mouse.move(*step)
            self.page.mouse.up()
        self.wait()

    def middle_of(self, selector):
        box = self.page.locator(selector).first.bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def point_at(self, *offsets):
        """On the map, so many pixels from its middle. Keys move the map there and back, 80 at a time."""
        x, y = self.middle_of("#map")
        for across, down in offsets:
            if self.hand == "keys":
                there = ["ArrowRight"] * (across // 80) + ["ArrowDown"] * (down // 80)
                back = ["ArrowLeft"] * (across // 80) + ["ArrowUp"] * (down // 80)
                for key in (*there, " ", *back):
                    self.page.keyboard.press(key)
                    self.wait()
            else:
                self.touch(x + across, y + down)
                self.wait()

    def cards(self):
        script = "(cards) => cards.map(({ dataset }) => [dataset.id, dataset.answer])"
        return dict(self.page.eval_on_selector_all("#grid .card", script))

    def reads(self, selector, words):
        expect(self.page.locator(selector)).to_contain_text(words, timeout=30_000)
