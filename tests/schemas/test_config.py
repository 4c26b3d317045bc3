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
