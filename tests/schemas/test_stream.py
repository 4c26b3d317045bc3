import tomllib

import pytest

from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.errors import ConfigError

HOUR_MS = 3_600_000
NOON_MS = 1_767_268_800_000  # 2026-01-01T12:00:00Z
TIMED = 'window = "1h"\ntime_field = "at"\n'
TRACKED = 'protocol = "deterministic"\nepsilon = 0.1\nsites = 2\n'


def stream(text, name="a"):
    return parse_config(tomllib.loads(f"[streams.{name}]\n{text}")).streams[name]


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ('"earliest"', "earliest"),
        ('"latest"', "latest"),
        ('"2h"', NOON_MS - 2 * HOUR_MS),
        ('"99999w"', 0),
        ('"2026-01-01T11:00:00Z"', NOON_MS - HOUR_MS),
        ("2026-01-01T12:00:00+01:00", NOON_MS - HOUR_MS),
        ("2026-01-01", NOON_MS - 12 * HOUR_MS),
    ],
)
def test_start_is_an_end_of_the_topic_a_time_or_a_duration_back(start, expected):
    assert stream(f"start = {start}").start_ms(NOON_MS) == expected


def test_coarsening_steps_come_by_rising_age():
    made = stream('window = "5m"\ncoarsen = { "7d" = "1d", "6h" = 3600 }')
    assert made.coarsen_ms == ((6 * HOUR_MS, HOUR_MS), (168 * HOUR_MS, 24 * HOUR_MS))
    assert stream('window = "5m"').coarsen_ms == ()


def test_start_and_coarsen_can_change_over_stored_state():
    changed = stream('window = "5m"\nstart = "latest"\ncoarsen = { "6h" = "1h" }')
    assert changed.state_settings() == stream('window = "5m"').state_settings()


@pytest.mark.parametrize(
    ("before", "after", "change"),
    [
        ("", "where = { a = 1 }", 'where was not set and is now {"a": 1}'),
        ("where = { a = 0 }", "where = { a = false }", "where was"),
        ("fill = 0", 'fill = "mean"', "fill was 0.0 and is now mean"),
        ("", 'key_format = "int64"', "key_format was not set"),
        ('key_field = "a"', 'key_field = ["a", "b"]', "key_field was"),
        (TIMED, TIMED + 'time_format = "days"', "time_format was not set"),
    ],
)
def test_a_new_setting_that_changes_what_counts_is_refused_over_any_state(before, after, change):
    for recorded in (stream(before).state_settings(), stream(before).recorded_settings()):
        assert stream(before).changed_settings(recorded) == []
        (found,) = stream(after).changed_settings(recorded)
        assert change in found


def test_a_single_field_may_change_over_stored_state_with_a_warning():
    fields = 'algorithm = "space-saving"\nkey_format = "registry"\nitem_field = '
    before, after = stream(fields + '"url"'), stream(fields + '"path"')
    released = {"topic": "sketchpipe.a", "algorithm": "space-saving", "size": 1024}
    assert before.changed_settings(released) == after.changed_settings(released) == []
    recorded = before.recorded_settings()
    assert after.changed_settings(recorded) == []
    assert after.changed_fields(recorded).endswith("item_field was url and is now path")
    assert before.changed_fields(recorded) is after.changed_fields(released) is None
    assert stream(fields + '["url"]').changed_settings(recorded) == []


def test_where_may_be_reordered_over_stored_state():
    first, second = 'where = { a = [1, "x"], b = 2 }', 'where = { b = [2], a = ["x", 1] }'
    assert stream(first).state_settings() == stream(second).state_settings()


def test_a_threshold_or_a_quantile_makes_a_stream_scored():
    texts = ("", "anomaly_threshold = 2", "anomaly_quantile = 0.99\nanomaly_rank = 3")
    assert [stream(text).scored for text in texts] == [False, True, True]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('start = "newest"', "streams.a.start: 'newest' is not \"earliest\""),
        ("start = 12:00:00", "streams.a.start"),
        ('coarsen = { "6h" = "1h" }', "coarsen needs window"),
        ('window = "7m"\ncoarsen = { "6h" = "1h" }', "multiple of window"),
        ('window = "1h"\ncoarsen = { "6h" = "1h" }', "longer than it"),
        ('window = "5m"\ncoarsen = { "6h" = "1d", "7d" = "1h" }', "the length at '6h'"),
        ('window = "5m"\ncoarsen = { "1d" = "1h", "24h" = "2h" }', "given twice"),
        ('window = "5m"\ncoarsen = { "soon" = "1h" }', "not a duration"),
        ('window = "5m"\ncoarsen = { "6h" = nan }', "not between"),
        ("window = 1\n" + "".join(f'coarsen."{n}d" = {2**n}\n' for n in range(1, 10)), "8 allowed"),
        (TRACKED + 'coarsen = { "6h" = "1h" }', "no one window"),
        (TRACKED + 'start = "latest"', "builds on"),
        ("where = { http.status = 500 }", "needs quotes, as in 'http.status'"),
        ("where = { a = { mn = 5 } }", "did you mean 'min'"),
        ('where = { a = { min = "5" } }', "take numbers"),
        ("where = { a = { min = 5, max = 4 } }", "min is above max"),
        ("where = { a = [] }", "the list is empty"),
        ("where = { a = 2026-01-01 }", "is not text, a number"),
        ("where = { a = { exists = 1 } }", "true or false"),
        ('where = { a = 1 }\nformat = "text"', "has no fields"),
        ('key_field = "lines[].shop"', "one key and one time"),
        ('row_field = ["a[].x", "b[].y"]', "different lists"),
        ('key_format = "long"', "streams.a.key_format"),
        ('time_format = "us"', "time_format needs time_field"),
        ('window = 1\ntime_field = "t"\ntime_format = "yyyy-MM-dd"', "strptime pattern"),
        ('window = 1\ntime_field = "t"\ntime_format = "%Y%Y"', "strptime pattern"),
        ('row_field = ["hum"]\nfill = { hun = 0 }', "did you mean 'hum'"),
        ("fill = nan", "not a number"),
        ('fill = "median"', "streams.a.fill"),
        ('algorithm = "space-saving"\nfill = 0', "or for weight_field"),
        ('protobuf_message = "a.B"', "needs protobuf_descriptor"),
        ("anomaly_quantile = 1.0", "anomaly_quantile"),
        ("anomaly_quantile = 0.9\nanomaly_threshold = 1", "not both"),
        ("anomaly_rank = 2", "needs anomaly_threshold or anomaly_quantile"),
        ('algorithm = "space-saving"\nanomaly_quantile = 0.9', "is for rows"),
        ('algorithm = "space-saving"\nstandardize = true', "standardize"),
    ],
)
def test_a_bad_setting_is_named(text, words):
    with pytest.raises(ConfigError) as refusal:
        stream(text)
    assert words in str(refusal.value)
