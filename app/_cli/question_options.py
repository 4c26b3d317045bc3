"""Flags that say which sketches to merge, and what to ask of the result."""

import click

from sketchpipe.app._cli.options import together, top_option
from sketchpipe.schemas.queries import ANSWER_TIMEOUT_S, MAX_TIMEOUT_S

range_options = together(
    click.option("--since", metavar="TIME", help="ISO 8601, or a time ago such as 15m."),
    click.option(
        "--until", metavar="TIME", help="In the same form. Both need a stream with windows."
    ),
)
selection_options = together(
    click.option("--key", "keys", metavar="KEY", multiple=True, help="A key to merge. Repeatable."),
    click.option("--prefix", metavar="TEXT", help="Merge the keys that start with this."),
    range_options,
)
limit_option = click.option(
    "--limit", type=click.IntRange(1, 10_000), metavar="N", default=20, show_default=True
)
route_options = together(
    click.option(
        "--via",
        type=click.Choice(["http", "kafka"]),
        default="http",
        show_default=True,
        help="Ask the HTTP API, or the query agent through Kafka.",
    ),
    click.option(
        "--timeout",
        type=click.FloatRange(0, MAX_TIMEOUT_S, min_open=True),
        metavar="SECONDS",
        default=ANSWER_TIMEOUT_S,
        show_default=True,
        help="How long to wait for the answer.",
    ),
)
summary_options = together(
    top_option("How many components or items."),
    click.option(
        "--item", "items", metavar="ITEM", multiple=True, help="An item to look up. Repeatable."
    ),
    click.option(
        "--share",
        type=click.FloatRange(0, 1, min_open=True),
        help="List the heavy hitters above this share of the total weight.",
    ),
    click.option(
        "--mode",
        type=click.Choice(["no-false-negatives", "no-false-positives"]),
        default="no-false-negatives",
        show_default=True,
        help="Which mistake --share must not make.",
    ),
    click.option("--samples", is_flag=True, help="Show a sampling sketch's heaviest rows."),
)
SUMMARY_FLAGS = ("top", "items", "share", "mode", "samples")
