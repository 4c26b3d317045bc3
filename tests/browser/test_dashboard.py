import re

import numpy as np
import pytest
from confluent_kafka import Producer
from playwright.sync_api import expect


def total(page):
    return page.locator(".tiles dd").first


def test_the_page_is_open_and_its_data_is_not(page, site):
    home = page.request.get(site.url)
    assert "default-src 'none'" in home.headers["content-security-policy"]
    assert page.request.get(f"{site.url}/assets/main.js").ok
    for path in ("/v1/streams", "/metrics", "/assets/other.js"):
        assert page.request.get(site.url + path).status == 401
    assert page.request.get(site.url, headers={"Authorization": "Bearer wrong"}).ok


def test_the_token_is_asked_for_once_and_stays_out_of_addresses(page, site):
    addresses = []
    page.on("request", lambda request: addresses.append(request.url))
    page.goto(f"{site.url}/#stream=words")
    expect(page.get_by_label("Token")).to_be_focused()
    page.keyboard.type("wrong\n")
    expect(page.get_by_text("refused that token")).to_be_visible()
    page.keyboard.type(f"{site.token}\n")
    expect(total(page)).to_have_text("246")
    page.reload()
    expect(total(page)).to_have_text("246")
    assert not [address for address in [page.url, *addresses] if site.token in address]
    assert page.evaluate("localStorage.length + document.cookie.length") == 0


@pytest.mark.parametrize(("stream", "one_sided"), [("sensors", True), ("both-sides", False)])
def test_the_spectrums_bands_hold_the_exact_singular_values(page, site, visit, stream, one_sided):
    visit(f"stream={stream}")
    titles = page.locator("#spectrum title")
    expect(titles).to_have_count(3)
    exact = np.linalg.svd(site.rows, compute_uv=False)
    bound = site.client.summary(stream)["error_bound"]
    for title, truth in zip(titles.all_text_contents(), exact, strict=False):
        value, lower, upper = map(float, re.findall(r"[\d.]+", title)[:3])
        assert lower <= truth <= upper
        assert upper**2 == pytest.approx(value**2 + bound, rel=0.005)
        assert (lower == pytest.approx(value, rel=0.002)) == one_sided


def test_drift_in_rows_shows_when_it_came_and_in_which_columns(page, visit):
    visit("stream=sensors")
    points = page.locator("#timeline title")
    expect(points).to_have_count(4)
    steps = re.findall(r"point before: ([\d.]+)", " ".join(points.all_text_contents()))
    assert [float(step) > 0.5 for step in steps] == [False, True, False]
    moved = page.locator("#drift tr").all_inner_texts()[:2]
    assert sorted(re.match(r"column (\d)\s+(.)", row).groups() for row in moved) == [
        ("0", "−"),
        ("5", "+"),
    ]


def test_one_column_in_40000_shows_in_its_place_on_the_heat_map(page, visit):
    visit("stream=wide")
    canvas = page.get_by_role("img", name="column 30,001")
    opacity = canvas.evaluate(
        "c => [...c.getContext('2d').getImageData(0, 0, c.width, 1).data].filter((_, i) => i%4 > 2)"
    )
    (lit,) = np.flatnonzero(opacity)
    assert opacity[lit] == 255
    assert lit / len(opacity) == pytest.approx(0.75, abs=0.01)
    expect(page.get_by_text("gives no guarantee")).to_be_visible()
    expect(page.get_by_text("Where the true value lies")).to_have_count(0)


def test_items_show_their_bounds_and_what_rose_and_fell(page, site, visit):
    visit("stream=words")
    expect(page.locator("#drift tr", has=page.locator(".warm")).first).to_contain_text("old")
    expect(page.locator("#drift th").first).to_have_text("new")
    items = site.client.summary("words")["items"]
    assert page.locator("#items th").all_inner_texts() == [entry["item"] for entry in items]
    for row, entry in zip(page.locator("#items tr").all(), items, strict=True):
        bounds = re.findall(r"\d+", row.inner_text())
        assert (float(bounds[0]), float(bounds[-1])) == (entry["lower"], entry["upper"])


def test_keys_are_found_and_chosen_by_keyboard_and_each_view_has_a_link(page, visit):
    visit("stream=sensors")
    expect(total(page)).to_have_text("280")
    page.keyboard.type("/eu")
    expect(page.locator("#keys a")).to_have_text(["All keys", "Starting with eu", "eu-1", "eu-2"])
    page.keyboard.press("Enter")
    expect(total(page)).to_have_text("120")
    for key in ("Tab", "Enter"):
        page.keyboard.press(key)
    expect(total(page)).to_have_text("280")
    for key in ("Tab", "Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(total(page)).to_have_text("80")
    expect(page.get_by_role("link", name="eu-2")).to_be_focused()
    assert page.url.endswith("#stream=sensors&key=eu-2")
    page.reload()
    expect(total(page)).to_have_text("80")
    page.go_back()
    expect(total(page)).to_have_text("280")


def test_a_range_narrows_the_answer_and_a_bad_or_empty_one_says_so(page, site, visit):
    visit("stream=sensors")
    since = page.get_by_label("Since", exact=True)
    since.fill(f"{site.start + 180:.0f}")
    since.press("Enter")
    expect(total(page)).to_have_text("70")
    expect(page.locator("#timeline")).to_contain_text("needs data in two windows")
    page.get_by_role("link", name="5m", exact=True).click()
    expect(page.locator("#detail .empty")).to_contain_text("in that range of time")
    since.fill("lately")
    since.press("Enter")
    expect(page.locator("#detail .bad")).to_contain_text("lately")


def test_an_empty_stream_and_an_unknown_one_say_what_to_do(page, visit):
    visit("stream=silent")
    expect(page.locator("#detail")).to_contain_text("sketchpipe produce silent")
    visit("stream=nope")
    expect(page.locator("#detail")).to_contain_text("no such stream")


def test_markup_in_keys_and_items_stays_text(page, site, visit):
    shown = site.markup.replace("\x1b", r"\x1b")
    visit("stream=markup")
    page.get_by_role("link", name=shown).click()
    expect(page.locator("#keys [aria-current]")).to_have_text(shown)
    expect(page.locator("#items th").first).to_have_text(shown)
    expect(page.locator("#drift th").first).to_have_text(shown)
    expect(page.locator("main img")).to_have_count(0)


def test_new_records_appear_without_disturbing_someone_typing(page, site, visit):
    visit("stream=growing")
    expect(total(page)).to_have_text("1")
    page.keyboard.type("/def")
    site.client.send_items("growing", ["second"] * 99)
    producer = Producer({"bootstrap.servers": site.client.config.brokers})
    producer.produce(site.client.config.stream("growing").topic, b"{not JSON")
    assert producer.flush(30) == 0
    figures = page.locator("nav [aria-current] dd")
    expect(figures).to_have_text([re.compile(r"^[1-9][\d.]*/s$"), "0", "1"])
    expect(total(page)).to_have_text("100")
    expect(page.get_by_role("searchbox")).to_be_focused()
    expect(page.get_by_role("searchbox")).to_have_value("def")


def count_fetches(page):
    """Stop the page's clock. The function returned moves it on, and lists what was then asked."""
    page.clock.install(time=0)
    page.clock.pause_at(1)
    page.add_init_script(
        "const real = fetch; asked = []; fetch = (...a) => (asked.push(a[0]), real(...a))"
    )

    def after(seconds):
        page.evaluate("asked.length = 0")
        page.clock.run_for(seconds * 1000)
        return page.evaluate("asked")

    return after


def test_nothing_is_asked_while_hidden_or_paused(page, visit):
    asked_after = count_fetches(page)
    hide = """value => {
        Object.defineProperty(document, 'hidden', {value, configurable: true});
        document.dispatchEvent(new Event('visibilitychange'));
    }"""
    visit("stream=both-sides")
    expect(total(page)).to_have_text("280")
    page.evaluate(hide, True)
    assert asked_after(30) == []
    with page.expect_response("**/v1/streams"):
        page.evaluate(hide, False)
    page.get_by_label("Live").press("Space")
    assert asked_after(30) == []
    with page.expect_response("**/v1/streams"):
        page.get_by_label("Live").press("Space")


def test_a_slow_answer_shows_as_loading_and_is_not_asked_for_twice(page, visit):
    asked_after = count_fetches(page)
    held = []
    page.route("**/summary?*", lambda route: held.append(route))
    visit("stream=both-sides")
    expect(page.locator("#detail")).to_have_text("Loading…")
    asked = asked_after(30)
    assert "v1/streams" in asked
    assert not [address for address in asked if "summary" in address]
    (request,) = held
    request.continue_()
    expect(total(page)).to_have_text("280")


def test_a_lost_connection_is_said_and_the_last_answer_stays(page, visit):
    visit("stream=both-sides")
    expect(total(page)).to_have_text("280")
    page.context.set_offline(True)
    with page.expect_event("requestfailed", lambda request: "summary" in request.url):
        expect(page.locator("#problem")).to_contain_text("cannot be reached")
    expect(total(page)).to_have_text("280")
    page.context.set_offline(False)
    expect(page.locator("#problem")).to_be_empty()


def test_it_works_under_a_proxys_path_and_asks_for_nothing_outside_it(page, site, visit):
    root, strays = f"{site.url}/under/a/path", []

    def proxy(route):
        if route.request.url.startswith(f"{root}/"):
            route.continue_(url=route.request.url.replace(root, site.url))
        else:
            strays.append(route.request.url)
            route.abort()

    page.route("**", proxy)
    visit("stream=sensors", root)
    expect(page.locator("#drift table")).to_be_visible()
    assert not strays


def test_it_fits_a_phone_and_follows_a_dark_theme(page, visit):
    page.set_viewport_size({"width": 360, "height": 740})
    for stream, panel in (("sensors", "#spectrum"), ("markup", "#items")):
        visit(f"stream={stream}")
        expect(page.locator(panel)).to_be_visible()
        expect(page.locator("#drift table")).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", "rgb(15, 19, 27)")
