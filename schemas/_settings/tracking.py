"""Which settings a tracked stream takes."""

from collections.abc import Collection

_ALGORITHMS = ("lean-fd", "fd", "space-saving", "misra-gries")
_TAKEN = (
    *("name", "topic", "algorithm", "protocol", "epsilon", "sites"),
    *("dim", "partitions", "on_data_loss"),
)
_WHY_NOT = {
    ("size", "alpha", "block", "depth", "rank"): "epsilon decides the sketch",
    ("seed",): "each site draws its own random numbers",
    ("center", "standardize"): "a site does not know the mean of the others' rows",
    ("window", "retention", "max_future", "coarsen", "monitor"): (
        "what a site holds back belongs to no one window"
    ),
    ("start",): "each of a site's reports builds on those before it",
    ("anomaly_threshold", "anomaly_quantile", "anomaly_score", "anomaly_rank", "anomaly_warmup"): (
        "the worker never sees most rows"
    ),
}


def tracking_clash(algorithm: str, given: Collection[str]) -> str | None:
    """Why the given settings do not make a tracked stream, or an ordinary one."""
    if "protocol" not in given:
        return "sites needs protocol" if "sites" in given else None
    for name in ("epsilon", "sites"):
        if name not in given:
            return f"protocol needs {name}"
    for name in given:
        if name not in _TAKEN:
            reasons = (why for names, why in _WHY_NOT.items() if name in names)
            why = next(reasons, "the topic holds sites' reports, not records")
            return f"{name} cannot go with protocol: {why}"
    if algorithm not in _ALGORITHMS:
        return (
            "with protocol, algorithm only chooses rows (lean-fd or fd) or items (space-saving or "
            "misra-gries), and the protocol decides the sketch"
        )
    return None
