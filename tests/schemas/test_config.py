import tomllib

import pytest

from sketchpipe.app._settings import load_config
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.errors import ConfigError


def parse(text):
    return parse_config(tomllib.loads(text))


def test_with_no_settings_there_are_two_streams():
    config = parse("")
    described = {
        name: (stream.topic, stream.kind, stream.algorithm, stream.new_sketch().size)
        for name, stream in config.streams.items()
    }
    assert described == {
        "rows": ("sketchpipe.rows", "rows", "lean-fd", 32),
        "items": ("sketchpipe.items", "items", "space-saving", 1024),
    }
    assert (config.checkpoint_interval, config.snapshot_interval) == (1, 5)


def test_durations_and_sizes_take_units():
    config = parse('checkpoint_interval = "250ms"\nsnapshot_interval = 2\nlimits.memory = "2GiB"')
    assert (config.checkpoint_interval, config.snapshot_interval) == (0.25, 2)
    assert config.limits.memory == 2**31


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('snapshot_intervall = "1s"', "did you mean 'snapshot_interval'"),
        ("[streams.a]\nsiez = 3", "'streams.a.siez': did you mean 'size'"),
        ('[streams.a]\nalgorithm = "lean_fd"', "lean-fd"),
        ('[streams.a]\nformat = "jsno"', "did you mean 'json'"),
        ('[streams.a]\nsize = "big"', "streams.a.size"),
        ("[streams.a]\nalpha = 2.0", "alpha"),
        ("[streams.items]\ncenter = true", "center"),
        ('[streams.items]\nformat = "npy"', "is for rows"),
        ("[streams.a]\ndim = 9999999", "limits.dim"),
        ("[streams.snapshots]", "own topics"),
        ('[streams."a:b"]', "a stream's name"),
        ('name = "{x}"', "name must be"),
        ('checkpoint_interval = "soon"', "a duration such as"),
        ('checkpoint_interval = "0s"', "checkpoint_interval"),
        ("streams = 3", "must be a table"),
    ],
)
def test_a_bad_setting_is_named(text, words):
    with pytest.raises(ConfigError) as refusal:
        parse(text)
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    ("setting", "value", "wants", "got"),
    [
        ("streams.a.size", '"32"', "a whole number from 1 to 2,147,483,647", "text in quotes"),
        ("streams.a.seed", "1.5", "a whole number that is at least 0", "1.5"),
        ("streams.a.center", "1", "true or false", "a number"),
        ("streams.a.alpha", "true", "a number", "true"),
        ("streams.a.anomaly_quantile", "99", "a number that is at least 0.5 and below 1", "99"),
        ("streams.a.topic", "2026-01-05", "text in quotes", "a date or time"),
        ("streams.a.time_field", '""', "text in quotes", "empty text"),
        ("streams.a.time_field", f'"{"a" * 1025}"', "text", "text of over 1,024 characters"),
        ("streams.a.row_field", "[]", "text in quotes or a list of text", "an empty list"),
        ("streams.a.row_field", "[1, 2]", "text in quotes or a list", "a list with a number"),
        ("streams.a.fill", "{ a = [0] }", 'a number or "mean" or a table', "a table with a list"),
        ("streams.a.where", '{ "" = 1 }', "a table", "a table with an empty name"),
        ("streams.a.window", "0", "a number of seconds from 0.001", "0 seconds"),
        ("limits.memory", "512", "a whole number of bytes from 1,024", "512"),
        ("limits.memory", "1e9", "a whole number of bytes", "1000000000.0"),
        ("limits.dim", "0x" + "f" * 5000, "a whole number", "so large a number"),
        ("token", "123456", "text in quotes", "a number"),  # A secret is not repeated.
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_type_or_range_says_what_is_wanted_and_what_was_given(setting, value, wants, got):
    with pytest.raises(ConfigError) as refusal:
        parse(f"{setting} = {value}")
    assert str(refusal.value).startswith(f"{setting} must be {wants}")
    assert str(refusal.value).endswith(f", not {got}")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_flag_beats_the_environment_which_beats_the_file(tmp_path, encoding):
    path = tmp_path / "settings.toml"
    path.write_text('brokers = "file:1"', encoding=encoding)
    env = {"SKETCHPIPE_BROKERS": "env:1"}
    assert load_config(path, {}).brokers == "file:1"
    assert load_config(path, env, brokers=None).brokers == "env:1"
    assert load_config(path, env, brokers="flag:1").brokers == "flag:1"


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"cannot read .*absent\.toml"):
        load_config(tmp_path / "absent.toml", {})
