"""Headless Chromium, and a worker with a token and a little of every kind of data."""

import contextlib
import os
import shutil
import time
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from support.stack import Pipeline
from support.waiting import until

TOKEN = "open-sesame"
PLACE = {"timezone_id": "UTC", "has_touch": True}
STREAMS = f"""
token = "{TOKEN}"
kafka.partitions = 1

[streams]
sensors = {{algorithm = "fd", size = 3, window = "1m", retention = "3h"}}
both-sides = {{algorithm = "cfd", size = 3}}
wide = {{algorithm = "hashing", size = 2, seed = 1}}
words = {{algorithm = "space-saving", size = 4, window = "1m"}}
markup = {{algorithm = "space-saving", window = "1m"}}
growing = {{algorithm = "space-saving"}}
silent = {{algorithm = "space-saving"}}
blurred = {{algorithm = "fd", size = 4, window = "1m"}}
crowd = {{algorithm = "space-saving"}}
tracked = {{protocol = "p2", epsilon = 0.1, sites = 2}}

[streams.pumps]
row_field = ["temp", "<b>rpm</b>", "flow", "fixed"]
standardize = true
window = "1m"
anomaly_threshold = 8
"""


# Not for the whole run: Playwright holds this thread's event loop, which other tests need.
@pytest.fixture(scope="module")
def browser():
    if (chromium := shutil.which("chromium")) is None:
        in_ci = os.environ.get("CI", "").lower() in ("true", "1")
        (pytest.fail if in_ci else pytest.skip)("needs chromium on the PATH")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--disable-sync"]
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture(scope="module")
def site(browser, kafka, redis_server, tmp_path_factory):
    made = Pipeline(tmp_path_factory.mktemp("site"), STREAMS, kafka.address, redis_server.url)
    with contextlib.closing(made):
        url = made.start_worker().url
        client = made.client()
        start = (time.time() // 60 - 30) * 60
        markup = "<img src=x onerror=alert(1)>&key=#\x1b"
        random = np.random.default_rng(0)
        sent = []
        for minute in range(4):
            at = {"timestamp": start + 60 * minute, "wait": False}
            # Halfway, the spread moves from the first column to the last.
            scales = [9, 3, 2, 1, 1, 1][:: 1 if minute < 2 else -1]
            for key, count in (("eu-1", 10), ("eu-2", 20), ("us-1", 40)):
                sent.append(random.normal(size=(count, 6)) * scales)
                client.send_rows("sensors", sent[-1], key, **at)
            words = ["old" if minute < 2 else "new"] * (50 + minute) + list("aaabbcdefg")
            client.send_items("words", words, **at)
            client.send_items("markup", [markup, "w" * 500] + [markup] * minute, markup, **at)
        rows = np.concatenate(sent)
        client.send_rows("both-sides", rows)
        client.send_rows("wide", np.eye(1, 40_000, 30_001))
        client.send_items("growing", "first")
        crowd = [f"user-{n:03}" for n in range(120) for _ in range(1 + n // 2)]
        client.send_items("crowd", ["visit"] * len(crowd), crowd)
        with client.site("tracked", "plant") as edge:
            edge.update(rows)
        for minute in range(2):
            at = start + 60 * minute
            client.send_rows("blurred", random.normal(size=(100, 20)), timestamp=at)
            readings = random.normal(size=(400, 1)) * [1, 90, 2, 0] + [20, 900, 5, 0.1]
            readings[:, :3] += random.normal(size=(400, 3)) * [0.05, 4, 0.1]
            readings[-1, 1] = 5000 if minute else readings[-1, 1]
            client.send_rows("pumps", readings, "north", timestamp=at)
        total = 280 * 3 + 246 + 14 + 2 + len(crowd) + 800 + 200
        until(lambda: sum(s["count"] for s in client.streams()) == total, "counts")
        yield SimpleNamespace(
            url=url, token=TOKEN, client=client, rows=rows, start=start, markup=markup
        )


@pytest.fixture
def page(browser):
    """Fails the test if a script throws, a dialog opens or the page breaks its own policy."""
    faults = []
    with browser.new_context(viewport={"width": 1280, "height": 900}, **PLACE) as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda m: "Content Security Policy" in m.text and faults.append(m.text))
        yield page
    assert not faults


@pytest.fixture
def visit(page, site):
    """Opens a view, with the token already given."""
    page.add_init_script(f"sessionStorage.setItem('sketchpipe-token', '{TOKEN}')")
    return lambda view="", root=site.url: page.goto(f"{root}/#{view}")
