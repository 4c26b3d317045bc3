"""An hour of a made-up web log. One tenant's checkout starts to fail at 09:40."""

import random

from topic import fill


def requests():
    for number in range(36_000):
        minute, second = divmod(number // 10, 60)
        tenant, region = random.choice(["acme", "acme", "globex"]), random.choice(["eu", "us"])
        url = f"/page/{int(random.paretovariate(0.3))}"
        status = 500 if random.random() < 0.002 else 200
        if (tenant, region) == ("acme", "eu") and minute >= 40 and random.random() < 0.1:
            url, status = "/checkout", 503
        time = f"2026-01-05T09:{minute:02}:{second:02}Z"
        http = {"url": url, "status": status}
        yield None, {"time": time, "tenant": tenant, "region": region, "http": http}


random.seed(0)
fill("web.requests", 4, requests())
