import pytest

from sketchpipe.app._query.comparison import sides
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import QueryError
from sketchpipe.schemas.queries import Query

WINDOWED = StreamConfig(name="s", topic="t", window=60)
NOW_S = 100 * 60 + 30


def baseline(stream=WINDOWED, **fields):
    keys, prefix, span = sides(stream, Query(**fields), NOW_S)[0]
    return keys, prefix, [None if ms is None else ms / 60_000 for ms in span]


def test_since_alone_compares_with_as_many_whole_windows_just_before():
    assert baseline(keys=("a",), since="2m") == (("a",), None, [95, 98])
    assert baseline(since="630s", until="510s") == ((), None, [88, 90])
    assert baseline(keys=("a",), baseline_keys=("a",), since="2m")[2] == [95, 98]


def test_a_baseline_takes_what_it_is_not_given_from_the_current_side():
    assert baseline(keys=("a",), since="2m", baseline_prefix="b") == ((), "b", [98.5, None])
    assert baseline(prefix="a", since="2m", baseline_until="9m") == ((), "a", [None, 91.5])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({}, "nothing to compare with"),
        ({"until": "1m"}, "nothing to compare with"),
        ({"keys": ("a", "b"), "baseline_keys": ("b", "a")}, "nothing to compare with"),
        ({"baseline_until": "soon"}, "baseline_until: "),
        ({"baseline_since": "1m", "baseline_until": "2m"}, "baseline_since must be before"),
        ({"stream": StreamConfig(name="s", topic="t"), "baseline_since": "1m"}, "no `window`"),
    ],
)
def test_sides_that_cannot_be_compared_are_refused(fields, message):
    with pytest.raises(QueryError, match=message):
        baseline(**fields)
