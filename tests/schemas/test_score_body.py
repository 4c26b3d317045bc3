import io

import msgspec
import numpy as np
import pytest

from sketchpipe.schemas._records import Body, decode_rows
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import RecordError

ROWS = [[1, 0], [0, 2.5]]


def npy(rows):
    file = io.BytesIO()
    np.save(file, rows)
    return file.getvalue()


@pytest.mark.parametrize(
    "body",
    [
        Body(b"\xef\xbb\xbf[[1, 0], [0, 2.5]]\n", "json"),
        Body(b'{"rows": [[1, 0], {"row": [0, 2.5]}]}', "json"),
        Body(b'{"rows": [{"indices":[0],"values":[1]}, {"indices":[1],"values":[2.5]}]}', "json"),
        Body(msgspec.msgpack.encode({"rows": ROWS}), "msgpack"),
        Body(b"1,0\r\n\r\n0, 2.5\r\n", "text"),
        Body(npy(ROWS), "npy"),
    ],
)
def test_each_shape_gives_the_same_rows(body):
    assert (decode_rows(body, 2, Limits()) @ np.eye(2)).tolist() == ROWS


@pytest.mark.parametrize(
    ("data", "format", "message"),
    [
        (b"", "json", "no rows"),
        (b'{"rows": []}', "json", "no rows"),
        (b"[1, 2, 3]", "json", "wrong dimension"),
        (b'{"rows": [[1, NaN]]}', "json", "NaN"),
        (b'{"rows": ' + b"[" * 100_000, "json", "nested deeper"),
        (b"a,b\n1,2", "text", "not a number"),
        (npy(np.zeros((100_001, 2), np.int8)), "npy", "100,000 rows"),
        (b"1,2\n" * 100_001, "text", "100,000 rows"),
        (b" " * (2**20 + 1), "json", "record_bytes"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_body_is_refused_with_the_cause(data, format, message):
    with pytest.raises(RecordError, match=message):
        decode_rows(Body(data, format), 2, Limits(record_bytes=2**20))
