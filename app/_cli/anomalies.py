"""`sketchpipe anomalies`: the rows that a stream last reported, and the columns to blame."""

from collections.abc import Mapping
from typing import Any

import click

from sketchpipe.app._cli.options import json_option, with_config
from sketchpipe.app._cli.question_options import limit_option
from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._query.anomalies import recent_anomalies
from sketchpipe.app._tools.tables import number, print_table, print_warnings
from sketchpipe.app._tools.terminal import notice, print_json
from sketchpipe.schemas._text import iso_time
from sketchpipe.schemas.anomalies import check_scored
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.queries import parse_query


@click.command()
@click.argument("stream")
@click.option("--key", "keys", metavar="KEY", multiple=True, help="Only this key's. Repeatable.")
@click.option("--prefix", metavar="TEXT", help="Only those of the keys that start with this.")
@click.option("--since", metavar="TIME", help="ISO 8601, or a time ago such as 15m.")
@click.option("--until", metavar="TIME", help="In the same form as --since.")
@limit_option
@json_option
@with_config("brokers")
def command(config: Config, as_json: bool, **question: Any) -> None:
    """List STREAM's recent anomalies, newest first, with the columns that caused each."""
    answer = recent_anomalies(config, Cluster(config), parse_query(question))
    if not answer["anomalies"]:
        check_scored(config.stream(answer["stream"]))
    if as_json:
        print_json(answer)
        return
    if answer["anomalies"]:
        scores = ["distance", "leverage", "ratio"]
        if any(anomaly["mahalanobis"] for anomaly in answer["anomalies"]):
            scores.append("mahalanobis")
        rows = (_cells(anomaly, scores) for anomaly in answer["anomalies"])
        print_table(("time", "record", *scores, "key: causes"), rows)
    else:
        notice("No anomalies.")
    print_warnings(answer)


def _cells(anomaly: Mapping[str, Any], scores: list[str]) -> list[str]:
    causes = [
        f"{column['name'] or 'index ' + str(column['index'])} is {number(column['value'])}, "
        f"expected {number(column['expected'])}"
        for column in anomaly["columns"]
    ]
    return [
        "" if anomaly["time_ms"] is None else iso_time(anomaly["time_ms"]),
        "{partition}:{offset}:{index}".format_map(anomaly),
        *("" if anomaly[score] is None else f"{anomaly[score]:.4g}" for score in scores),
        f"{anomaly['key']}: {'; '.join(causes)}",
    ]
