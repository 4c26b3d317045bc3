import gzip
import tracemalloc

import pytest

from sketchpipe.app._files import FileReader, ReadOptions
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import ConfigError


@pytest.mark.parametrize(
    ("content", "options", "records"),
    [
        ("to be, or\n\n not \r\nto be, or", {}, ["to be, or", "not", "to be, or"]),
        ("[INFO] up\n[WARN] down\n", {}, ["[INFO] up", "[WARN] down"]),
        ("Room 1\nRoom 2\n", {}, ["Room 1", "Room 2"]),
        ("\ufeffa\n\ufeffa\n", {}, ["a", "a"]),
        ("1\n2\n", {}, [[1], [2]]),
        ("1\n02\n", {"kind": "items"}, ["1", "02"]),
        ("1 2\n3 4\n", {}, [[1, 2], [3, 4]]),
        ("a,b\n1,2\n", {}, [[1, 2]]),
        ("[1,2]\n", {}, [[1, 2]]),
        ('{"item":"a"}\n', {}, ["a"]),
        ("[1,2]\n", {"format": "text"}, ["[1,2]"]),
        ("a,b\t1\n", {"format": "tsv", "item_column": "1"}, ["a,b"]),
    ],
)
def test_the_content_tells_the_format_unless_a_flag_does(read, content, options, records):
    assert read(content, "data.txt", **options).records == records


@pytest.mark.parametrize(
    ("content", "name", "words"),
    [
        (b"PK\x03\x04rest", "data.xlsx", "zip archive"),
        (b"1 3:0.5\n", "data.svm.gz", "svmlight"),
        (bytes(range(256)), "data", "binary"),
        (b'{\n  "a": 1\n}\n', "data", "not JSON"),
        (gzip.compress(b"a\n" * 99)[:-9], "data.gz", "cut short"),
        ("a\nb".encode("utf-16")[:-1], "data", "cut short"),
        (b"a\ncaf\xe9\n", "data", "line 2"),
        (b"a\n" + b"b" * 9000, "data", "line 2: the item is longer than 8,192"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_and_damaged_files_are_refused(refusal, content, name, words):
    assert words in refusal(content, name)


def test_a_line_without_end_is_refused_at_the_limit(refusal, chunk_bytes):
    chunk_bytes(100)
    assert "longer than 1,024" in refusal("1," * 9000, limits=Limits(record_bytes=1024))


def test_a_flag_for_the_other_kind_is_refused(read):
    with pytest.raises(ConfigError, match="--item-column is for items"):
        read("a\n1\n", kind="rows", item_column="a")


@pytest.mark.parametrize("skip", [0, 1, 17, 299, 300])
def test_skip_resumes_after_exactly_that_many_records(read, chunk_bytes, skip):
    chunk_bytes(64)
    content = "k,n,w\n" + "".join(f"k{n},n{n},{n}\n\n" for n in range(300))
    found = read(content, skip=skip, key_column="k", item_column="n", weight_column="w")
    rest = range(skip, 300)
    assert found.records == [f"n{n}" for n in rest]
    assert (found.weights, found.keys) == (list(rest), [f"k{n}" for n in rest])


def test_skip_past_the_end_is_refused(refusal):
    assert "past its 1 record" in refusal("1,2\n", skip=2)


@pytest.mark.parametrize("line", ["1.5,2,3\n", "[1.5,2,3]\n", '{"a":1.5}\n', "some words\n"])
def test_a_file_ten_times_larger_needs_no_more_memory(tmp_path, chunk_bytes, line):
    chunk_bytes(4096)

    def peak(count):
        path = tmp_path / "data"
        path.write_text(line * count)
        tracemalloc.start()
        try:
            with FileReader(str(path), ReadOptions(), print) as reader:
                assert sum(map(len, reader)) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    small = peak(4000)
    assert peak(40_000) < 1.5 * small
