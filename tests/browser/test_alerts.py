"""The dashboard of a stream with a monitor, in which one key has drifted and another recovered."""

import contextlib
import time
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import expect

from support.stack import Pipeline
from support.waiting import until

STREAMS = """
kafka.partitions = 1
streams.tenants = {center = true, size = 4, window = "1m", monitor.baseline = "1h"}
"""
ROWS = {"busy": 200, "calm": 80, "<i>moved</i>": 60, "mended": 70}
SHIFTED = {"<i>moved</i>": range(18, 30), "mended": range(13, 16)}
MINUTES = 22


@pytest.fixture(scope="module")
def watched(browser, kafka, redis_server, tmp_path_factory):
    made = Pipeline(tmp_path_factory.mktemp("watched"), STREAMS, kafka.address, redis_server.url)
    with contextlib.closing(made):
        url, client = made.start_worker().url, made.client()
        start = (time.time() // 60 - 40) * 60
        random = np.random.default_rng(0)

        def send(key, minute, count, shift=0):
            rows = random.normal(size=(count, 6)) + shift * np.eye(6)[4]
            client.send_rows("tenants", rows, key, timestamp=start + 60 * minute, wait=False)

        for minute in range(MINUTES):
            for key, count in ROWS.items():
                send(key, minute, count, 3 * (minute in SHIFTED.get(key, ())))
        send("new", MINUTES, 3)
        until(lambda: len(client.alerts("tenants")["alerts"]) == 3, "two to fire, one to resolve")
        yield SimpleNamespace(url=url, client=client, send=send)


def test_a_stream_opens_on_its_drifting_key_and_says_what_moved_since_when(page, watched):
    page.goto(watched.url)
    keys = page.locator("#keys .key")
    expect(keys).to_have_count(5)
    expect(keys.first).to_have_text("<i>moved</i>")
    expect(page.locator("#keys li", has=page.locator(".badge"))).to_contain_text(["1,320"])
    expect(page.locator("#keys li").last).to_contain_text("not judged")
    expect(page.locator("#advice")).to_contain_text("Judged up to")
    expect(page.locator("#alerts tbody tr")).to_contain_text(["Firing", "Resolved, recovered"])
    expect(page.locator("#firing")).to_contain_text("1 key is drifting")

    page.locator("#firing a").click()
    expect(page.locator("#firing")).to_contain_text("the mean moved")
    expect(page.locator("#drift h2")).to_have_text("Since the change began")
    expect(page.locator("#drift .sides dd")).to_contain_text(["240 rows", "1,080 rows"])
    expect(page.locator("#drift tbody th").first).to_have_text("column 4")
    expect(page.locator("#chart .alert")).to_have_count(1)

    page.get_by_role("link", name="By volume").click()
    expect(keys).to_have_text(["busy", "calm", "mended", "<i>moved</i>", "new"])
    expect(page.locator("#keys .badge")).to_have_count(1)


def test_a_resolved_alert_leads_to_its_range(page, watched):
    page.goto(f"{watched.url}/#stream=tenants&prefix=m")
    expect(page.locator("#alerts tbody tr")).to_have_count(1)
    page.locator("#alerts a").click()
    expect(page.locator("#name")).to_have_text("mended")
    expect(page.locator("#drift .sentence")).to_contain_text("the mean moved")
    expect(page.locator("#firing")).to_have_count(0)


def test_a_new_alert_shows_by_itself_and_moves_no_row_under_the_mouse(browser, watched):
    with browser.new_context() as context:  # Without touch, which rules out hovering.
        page = context.new_page()
        page.goto(watched.url)
        keys = page.locator("#keys .key")
        expect(keys).to_have_count(5)
        keys.first.hover()
        before = keys.all_inner_texts()
        for minute in range(MINUTES, MINUTES + 4):
            watched.send("new", minute, 3)
            watched.send("calm", minute, 80, shift=30)
        expect(page.locator("#keys .badge")).to_have_count(2)
        assert keys.all_inner_texts() == before
        page.mouse.move(0, 0)
        expect(keys.first).to_have_text("calm")
