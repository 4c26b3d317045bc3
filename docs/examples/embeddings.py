"""A day of made-up embeddings. From 18:00, a third of one tenant's are about a new subject."""

import numpy as np
from topic import fill


def queries():
    random = np.random.default_rng(0)
    subjects = random.normal(size=(6, 32))
    for minute in range(24 * 60):
        for tenant in ["acme", "acme", "acme", "globex", "globex", "initech"]:
            is_new = tenant == "globex" and minute >= 18 * 60 and random.random() < 1 / 3
            subject = subjects[5 if is_new else random.integers(5)]
            embedding = (subject + random.normal(scale=0.5, size=32)).round(3).tolist()
            time = f"2026-01-05T{minute // 60:02}:{minute % 60:02}:00Z"
            yield None, {"time": time, "tenant": tenant, "embedding": embedding}


fill("search.queries", 2, queries())
