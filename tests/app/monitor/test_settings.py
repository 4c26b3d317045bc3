"""A monitor's settings, and its topic."""

import pytest

from sketchpipe.app._kafka.topics import own_roles
from sketchpipe.app._tools.survey.rights import all_commands
from sketchpipe.schemas.config import MonitorConfig, parse_config
from sketchpipe.schemas.errors import ConfigError

MONITORED = {"window": "5m", "monitor": {"baseline": "24h"}}


def test_baseline_alone_is_enough():
    streams = parse_config({"streams": {"rows": MONITORED, "items": MONITORED}}).streams
    assert streams["rows"].monitor == MonitorConfig(baseline=86_400, delay=30)
    assert streams["items"].monitor.min_count == 200


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"monitor": {"baseline": "1h"}}, "monitor needs window"),
        ({"window": "5m", "monitor": {}}, "streams.s.monitor needs baseline"),
        ({"window": "5m", "monitor": True}, r"written as \[streams.s.monitor\]"),
        ({"window": "5m", "monitor": {"baseline": "9m"}}, "at least two windows"),
        ({"window": "5m", "monitor": {"basline": "1h"}}, "basline.*baseline"),
        ({"window": "5m", "monitor": {"baseline": "1h", "min_count": 4}}, "monitor.min_count"),
        (MONITORED | {"topic": "sketchpipe.alerts"}, "monitors write their alerts"),
    ],
)
def test_a_bad_setting_is_named(table, words):
    with pytest.raises(ConfigError, match=words):
        parse_config({"streams": {"s": table}})


def test_only_a_pipeline_with_a_monitor_needs_the_topic():
    assert "alerts" not in own_roles(parse_config({"streams": {"alerts": {}}}))
    commands = all_commands(parse_config({"streams": {"s": MONITORED}}))
    create, grant = (command for command in commands if "sketchpipe.alerts" in command)
    assert "--create" in create
    assert "--operation Read --operation Write" in grant
