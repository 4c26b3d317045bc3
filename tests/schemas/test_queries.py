import numpy as np
import pytest

from sketchpipe.schemas.errors import QueryError
from sketchpipe.schemas.queries import parse_query


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"top": "0"}, "top must be a whole number from 1 to 1,000,000, not '0'"),
        ({"top": "5", "points": 0}, "points must be a whole number from 1 to 1,000, not 0"),
        ({"order": "size"}, """order must be "count" or "key", not 'size'"""),
        ({"samples": "maybe"}, "samples must be true or false, not 'maybe'"),
        ({"keys": "acme"}, "keys must be a list of text in quotes, not 'acme'"),
        ({"since": "9" * 65}, "since must be text of at most 64 characters"),
        ({"top": np.array([1, 2])}, "not array([1, 2])"),
        ({"share": np.float64(0.5)}, "not np.float64(0.5)"),
        ({"top": "\udcff"}, r"not '\udcff'"),
        ({"top": 10**5000}, "not so large a number"),
        ({"items": ["a"] * 10_001}, "with at most 10,000 entries"),
    ],
)
def test_a_bad_parameter_is_named_with_what_it_should_be(fields, message):
    with pytest.raises(QueryError) as caught:
        parse_query(fields)
    assert message in str(caught.value)
