import re
import tomllib
from datetime import UTC, datetime
from urllib.parse import parse_qs

import numpy as np
import pytest
from confluent_kafka import Producer
from playwright.sync_api import expect

from support.waiting import until

HIDE = """value => {
    Object.defineProperty(document, 'hidden', {value, configurable: true});
    document.dispatchEvent(new Event('visibilitychange'));
}"""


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
    expect(page.locator("#drift tbody th").first).to_have_text("new")
    items = site.client.summary("words")["items"]
    expect(page.locator("#items th")).to_have_text([entry["item"] for entry in items])
    for row, entry in zip(page.locator("#items tr").all(), items, strict=True):
        bounds = re.findall(r"\d+", row.inner_text())
        assert (float(bounds[0]), float(bounds[-1])) == (entry["lower"], entry["upper"])


def test_keys_are_found_and_chosen_by_keyboard_and_each_view_has_a_link(page, visit):
    visit("stream=sensors")
    expect(total(page)).to_have_text("280")
    page.keyboard.type("/eu")
    names = page.locator("#keys .group, #keys .key")
    expect(names).to_have_text(["All keys", "Starting with eu", "eu-2", "eu-1"])
    page.keyboard.press("Enter")
    expect(total(page)).to_have_text("120")
    for key in ("Tab", "Enter"):
        page.keyboard.press(key)
    expect(total(page)).to_have_text("280")
    for key in ("Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(total(page)).to_have_text("80")
    expect(page.get_by_role("link", name="eu-2")).to_be_focused()
    assert page.url.endswith("#stream=sensors&key=eu-2&find=eu")
    page.reload()
    expect(total(page)).to_have_text("80")
    expect(page.get_by_role("searchbox")).to_have_value("eu")
    page.go_back()
    expect(total(page)).to_have_text("280")


def test_a_range_narrows_the_answer_and_a_bad_or_empty_one_says_so(page, site, visit):
    visit("stream=sensors")
    since = page.get_by_label("Since", exact=True)
    since.fill(f"{site.start + 180:.0f}")
    since.press("Enter")
    expect(total(page)).to_have_text("70")
    expect(page.locator("#drift")).to_contain_text("needs data in two windows")
    page.get_by_role("link", name="5m", exact=True).click()
    expect(page.locator("#detail .empty")).to_contain_text("in that range of time")
    since.fill("lately")
    since.press("Enter")
    expect(page.locator("#detail .bad")).to_contain_text("lately")


def test_an_empty_stream_and_an_unknown_one_say_what_to_do(page, visit):
    visit("stream=silent")
    expect(page.locator("#detail")).to_contain_text("sketchpipe produce silent")
    visit("stream=nope")
    expect(page.get_by_text("no such stream")).to_be_visible()


def test_markup_in_keys_and_items_stays_text(page, site, visit):
    shown = site.markup.replace("\x1b", r"\x1b")
    visit("stream=markup")
    page.get_by_role("link", name=shown).click()
    expect(page.locator("#keys [aria-current] .key")).to_have_text(shown)
    expect(page.locator("#name")).to_have_text(shown)
    expect(page.locator("#items th").first).to_have_text(shown)
    expect(page.locator("#drift tbody th").first).to_have_text(shown)
    expect(page.locator("#app img")).to_have_count(0)


def test_new_records_appear_without_disturbing_someone_typing(page, site, visit):
    visit("stream=growing")
    expect(total(page)).to_have_text("1")
    page.keyboard.type("/def")
    site.client.send_items("growing", ["second"] * 99)
    producer = Producer({"bootstrap.servers": site.client.config.brokers})
    producer.produce(site.client.config.stream("growing").topic, b"{not JSON")
    assert producer.flush(30) == 0
    figures = page.locator("nav [aria-current] p")
    expect(figures).to_have_text(re.compile(r"^[1-9][\d.]*/s · lag 0 · 1 dead letter$"))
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
    visit("stream=both-sides")
    expect(total(page)).to_have_text("280")
    page.evaluate(HIDE, True)
    assert asked_after(30) == []
    with page.expect_response("**/v1/streams"):
        page.evaluate(HIDE, False)
    page.get_by_label("Live").press("Space")
    assert asked_after(30) == []
    with page.expect_response("**/v1/streams"):
        page.get_by_label("Live").press("Space")


def test_while_no_record_comes_only_the_list_of_streams_is_asked_for(page, visit):
    asked_after = count_fetches(page)
    visit("stream=sensors")
    expect(total(page)).to_have_text("280")
    expect(page.locator("#keys .volume")).to_have_count(3)
    for _ in range(3):
        assert set(until(lambda: asked_after(6), "a poll")) == {"v1/streams"}


def test_a_tab_opened_in_the_background_asks_nothing_until_it_shows(page, visit):
    count_fetches(page)
    page.add_init_script(f"({HIDE})(true)")
    visit("stream=both-sides")
    assert page.evaluate("asked") == []
    page.evaluate(HIDE, False)
    expect(total(page)).to_have_text("280")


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
    for stream, panel in (
        ("sensors", "#spectrum"),
        ("markup", "#items"),
        ("pumps", "#anomalies table"),
    ):
        visit(f"stream={stream}")
        expect(page.locator(panel)).to_be_visible()
        expect(page.locator("#drift table")).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", "rgb(15, 19, 27)")


# Keys.


def test_without_a_monitor_keys_are_ranked_by_volume_and_the_settings_for_one_are_given(
    page, visit
):
    visit("stream=sensors")
    expect(page.locator("#keys .key")).to_have_text(["us-1", "eu-2", "eu-1"])
    expect(page.locator("#keys .volume")).to_have_text(["160", "80", "40"])
    advice = tomllib.loads(page.locator("#advice pre").inner_text())
    assert advice == {"streams": {"sensors": {"monitor": {"baseline": "24h"}}}}
    page.get_by_role("link", name="us-1").click()
    page.get_by_role("link", name="Merge with eu-1").click()
    expect(total(page)).to_have_text("200")
    page.get_by_role("link", name="Leave out us-1").click()
    expect(total(page)).to_have_text("40")


def test_of_many_keys_the_busiest_are_listed_and_the_search_finds_the_rest(page, visit):
    visit("stream=crowd")
    expect(page.locator("#keys .volume")).to_have_count(50)
    expect(page.locator("#keys .key").first).to_have_text("user-118")
    expect(page.locator("#advice")).to_contain_text('window = "5m"')
    expect(page.locator("#timeline")).to_be_hidden()
    page.get_by_role("searchbox").fill("user-000")
    expect(page.locator("#keys .key")).to_have_text(["user-000"])


def test_keys_can_be_chosen_by_name_while_their_ranking_is_slow(page, visit):
    held = []
    page.route("**/keys?*order=count*", lambda route: held.append(route))
    visit("stream=sensors")
    expect(page.locator("#keys .key")).to_have_text(["eu-1", "eu-2", "us-1"])
    page.get_by_role("link", name="eu-2").click()
    expect(total(page)).to_have_text("80")
    (request,) = held
    request.continue_()
    expect(page.locator("#keys .key")).to_have_text(["us-1", "eu-2", "eu-1"])


def test_two_keys_are_compared_with_or_without_windows(page, site, visit):
    visit("stream=sensors&key=us-1")
    page.get_by_role("link", name="Compare with eu-2").click()
    expect(page.locator("#comparison .sentence")).to_contain_text("No difference found")
    sides = page.locator("#comparison .sides dd")
    expect(sides).to_contain_text(["160 rows", "80 rows"])
    page.get_by_role("link", name="Swap").click()
    expect(sides).to_contain_text(["80 rows", "160 rows"])
    assert page.url.endswith("#stream=sensors&key=eu-2&vs=us-1")
    visit("stream=crowd&key=user-118&vs=user-000")
    expect(page.locator("#comparison")).to_contain_text(
        "Too few items to tell: one side has 1 item"
    )


def test_a_tracked_stream_shows_its_sites_and_no_advice_that_it_would_refuse(page, visit):
    visit("stream=tracked")
    expect(total(page)).to_have_text("280")
    expect(page.locator(".tiles")).to_contain_text("nothing is unreported")
    expect(page.locator("#settings")).to_contain_text("tracked by p2")
    expect(page.locator("#advice")).to_be_empty()


# The timeline.


def places(page):
    """Where each point's bar is on the screen."""
    bars = page.locator("#chart .volume rect")
    expect(bars).to_have_count(4)
    expect(page.locator("#drift table")).to_be_visible()
    bars.first.scroll_into_view_if_needed()
    boxes = [bar.bounding_box() for bar in bars.all()]
    return [(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2) for box in boxes]


def expect_chosen(page, site, first, last):
    expect(total(page)).to_have_text(str(70 * (last - first + 1)))
    view = parse_qs(page.url.partition("#")[2])
    ends = [datetime.fromisoformat(view[end][0]).timestamp() for end in ("from", "to")]
    assert ends == [site.start + 60 * first, site.start + 60 * (last + 1)]


def test_a_click_explains_a_point_as_the_timeline_judged_it(page, site, visit):
    visit("stream=sensors")
    at = places(page)
    expect(page.locator("#chart .verdict g")).to_have_class(["quiet", "drifted", "quiet"])
    page.mouse.click(*at[2])
    expect_chosen(page, site, 2, 2)
    sentence = page.locator("#drift .sentence")
    expect(sentence).to_contain_text("Changed, almost certainly: the shape changed")
    moved = page.locator("#drift tbody tr").all_inner_texts()[:2]
    signs = [re.match(r"column (\d).*\s(.)[\d.]+%$", row, re.DOTALL).groups() for row in moved]
    assert sorted(signs) == [("0", "\N{MINUS SIGN}"), ("5", "+")]
    page.mouse.click(*at[3])
    expect(sentence).to_contain_text("No change found")
    page.get_by_role("link", name="Against all before").click()
    expect(page.locator("#drift .sides dd")).to_contain_text(["70 rows", "210 rows"])
    expect(sentence).to_contain_text("Changed")


def test_a_drag_chooses_a_range_with_both_ends_dated_and_a_link(page, site, visit):
    visit("stream=sensors")
    at = places(page)
    page.mouse.move(*at[3])
    page.mouse.down()
    page.mouse.move(*at[2], steps=3)
    page.mouse.up()
    expect_chosen(page, site, 2, 3)
    page.reload()
    ends = [datetime.fromtimestamp(site.start + 60 * minute, UTC) for minute in (2, 4)]
    dated = r"\sto\s".join(rf"{end.day}\s{end:%b}\S*\s(\d+\s)?{end:%H:%M}" for end in ends)
    expect(page.locator("#drift .sides dd").first).to_have_text(re.compile(f"140 rows, {dated}"))
    page.get_by_role("link", name="Zoom in").click()
    expect(page.locator("#chart .volume rect")).to_have_count(2)


def test_a_finger_taps_a_point_and_drags_a_range(page, site, visit):
    page.set_viewport_size({"width": 360, "height": 740})
    visit("stream=sensors")
    page.touchscreen.tap(*places(page)[1])
    expect_chosen(page, site, 1, 1)
    at, session = places(page), page.context.new_cdp_session(page)
    for kind, fingers in (("Start", at[:1]), ("Move", at[1:2]), ("Move", at[2:3]), ("End", [])):
        points = [{"x": x, "y": y} for x, y in fingers]
        session.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
    expect_chosen(page, site, 0, 2)
    expect(page.locator("#drift h2")).to_contain_text("against what followed")


def test_the_keyboard_reads_points_chooses_a_range_and_clears_it(page, site, visit):
    visit("stream=sensors")
    chart = page.get_by_role("application")
    chart.press("ArrowLeft")
    expect(page.locator("#readout")).to_contain_text("70 rows · the shape changed")
    chart.press("Shift+ArrowLeft")
    chart.press("Enter")
    expect_chosen(page, site, 1, 2)
    chart.press("Escape")
    expect(total(page)).to_have_text("280")


def test_an_angle_is_shown_only_with_an_error_that_covers_it(page, site, visit):
    answers = []
    page.on("response", lambda response: "/drift?" in response.url and answers.append(response))
    for view, rows, certain in (("sensors", "280", True), ("blurred", "200", False)):
        visit(f"stream={view}")
        expect(total(page)).to_have_text(rows)
        answer = answers[-1].json()
        assert (answer["angle_error"] < 45) == certain
        shown = re.findall(r"(\d+)°(?: ± (\d+)°)?", page.locator("#drift").inner_text())
        assert len(shown) == certain
        for angle, error in shown:
            off = abs(int(angle) - answer["principal_angles"][-1])
            assert off + answer["angle_error"] <= int(error)


def test_round_off_is_shown_as_zero_and_close_numbers_stay_apart(page, visit):
    visit("stream=sensors")
    shown = page.evaluate("""async () => {
        const {signed, percent, beside, number, apart} = await import("./assets/format.js");
        const shares = [1.14e-15, -1.14e-15, 3e-5, -0.00123456, 0.123456];
        const tiny = signed(beside(-2e-14, 1), number);
        return [...shares.map((x) => signed(x, percent)), tiny, ...apart(101325.4, 101290.1)];
    }""")
    assert shown == [
        "0%",
        "0%",
        "+<0.01%",
        "\N{MINUS SIGN}0.12%",
        "+12.3%",
        "0",
        "101,330",
        "101,290",
    ]


def test_an_anomaly_names_its_cause_and_leads_to_its_window(page, visit):
    visit("stream=pumps")
    row = page.locator("#anomalies tbody tr").first
    expect(row).to_contain_text("<b>rpm</b> is 5,000, expected")
    row.get_by_role("link", name="north").click()
    expect(total(page)).to_have_text("400")
    expect(page.locator("#name")).to_have_text("north")
