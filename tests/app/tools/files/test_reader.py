import gzip
import tracemalloc

import numpy as np
import pytest

from sketchpipe.app._tools.files import Batch, FileReader, ReadOptions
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
        (b"BZh9", "data.csv.bz2", "bzip2"),
        (bytes(range(256)), "data", "binary"),
        (b'{\n  "a": 1,\n}\n', "data", "line 3: '}' is not JSON"),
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


def repeated(line, head="", tail=""):
    return lambda path, count: path.write_text(head + line * count + tail)


def by_column(path, count):
    entries = "".join(f"{row + 1} {column} 1.5\n" for column in (1, 2) for row in range(count))
    head = f"%%MatrixMarket matrix coordinate real general\n{count} 2 {2 * count}\n"
    path.write_text(head + entries)


def npy(path, count):
    with path.open("wb") as file:
        np.save(file, np.ones((count, 64)))


WRITERS = {
    "csv": repeated("1.5,2,3\n"),
    "jsonl": repeated("[1.5,2,3]\n"),
    "jsonl objects": repeated('{"a":1.5}\n'),
    "text": repeated("some words\n"),
    "words": lambda path, count: path.write_text("some words\n" * (count // 2)),
    "json": lambda path, count: path.write_text('{"a":[' + ",".join(['{"a":1.5}'] * count) + "]}"),
    "svmlight": repeated("1 2:1.5 900:1\n"),
    "mtx": by_column,
    "arff": repeated("1.5\n", "@relation r\n@attribute a real\n@data\n"),
    "npy": npy,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_ten_times_larger_needs_no_more_memory(tmp_path, chunk_bytes, monkeypatch, name):
    chunk_bytes(1024)
    monkeypatch.setattr("sketchpipe.app._tools.files.mtx_format._FETCH_ENTRIES", 128)
    monkeypatch.setattr("sketchpipe.app._tools.files.mtx_format._HEADER_LINES", 100)
    monkeypatch.setattr("sketchpipe.app._tools.files.lines._START_CHARACTERS", 1024)
    monkeypatch.setattr("sketchpipe.app._tools.files.npy_format.CHUNK_BYTES", 4096)
    options = ReadOptions(split=" " if name == "words" else None)

    def peak(count):
        path = tmp_path / "data"
        WRITERS[name](path, count)
        tracemalloc.start()
        try:
            with FileReader(str(path), options, print) as reader:
                assert sum(map(len, reader)) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)  # Imports are not the reader's memory.
    small = peak(600)
    assert peak(6000) < 1.5 * small


@pytest.mark.parametrize(
    ("content", "split", "items"),
    [
        ("1 2 3 \r\n\n2\t4\n", " ", ["1", "2", "3", "2", "4"]),
        ('say "hi"\n', " ", ["say", '"hi"']),
        ("milk, rye bread,,\negg\n", ",", ["milk", "rye bread", "egg"]),
        ('"salt, fine",egg\negg\n', ",", ["salt, fine", "egg", "egg"]),
    ],
)
def test_split_reads_several_items_a_line(read, content, split, items):
    assert read(content, split=split).records == items


def test_baskets_without_split_are_pointed_to_it(read, refusal):
    baskets = "1 2 3\n4 5 6\n7 8 9\n1 2\n"
    assert "--split" in refusal(baskets, "baskets.dat")
    assert "--split" in read(baskets, "baskets.dat", kind="items").told
    assert "line 2: a quote" in refusal('a,b\n"c,d\n', split=",")


@pytest.mark.parametrize(
    "content",
    [
        "At,x\n2026-01-01T01:00+01:00,1\n1767225601,2\n",
        '{"at":"2026-01-01","x":1}\n{"at":1767225601000,"x":2}\n',
        '[{"at":"2026-01-01","v":[1]},{"at":1767225601,"v":[2]}]',
    ],
)
def test_a_time_column_is_parsed_and_is_no_part_of_the_row(read, content):
    found = read(content, "data", time_column="at")
    assert (found.records, found.times) == ([[1], [2]], [1767225600000, 1767225601000])
    assert read(content, "data", time_column="at", skip=1).times == [1767225601000]


@pytest.mark.parametrize("time", ["01/02/2026", "", "1970-01-01"])
def test_a_doubtful_time_is_refused_by_place(refusal, time):
    content = f"at,x\n2026-01-01,1\n{time},2\n"
    assert "line 3, column 1 ('at')" in refusal(content, time_column="at")


@pytest.mark.parametrize("content", ["at,x\n01/02/2026,1\n", '{"at":"01/02/2026","v":[1]}\n'])
def test_a_time_format_settles_a_doubtful_time(read, refusal, content):
    assert "--time-format" in refusal(content, "data", time_column="at")
    assert read(content, "data", time_column="at", time_format="%d/%m/%Y").times == [1769904000000]
    assert "in the form '%Y'" in refusal(content, "data", time_column="at", time_format="%Y")


def test_a_batch_splits_by_key_and_window_with_the_earliest_window_first():
    batch = Batch(list("abcd"), np.arange(4.0), list("kjkk"), [25, 3, 9, 1])
    parts = [(k, time, p.records, list(p.weights)) for k, time, p in batch.parts("default", 10)]
    assert parts == [("j", 3, ["b"], [1]), ("k", 9, ["c", "d"], [2, 3]), ("k", 25, ["a"], [0])]


def test_a_streams_columns_are_found_by_name(read, refusal):
    wanted = {"stream_columns": ("cpu", "mem.used"), "kind": "rows"}
    found = read("n,Mem.Used,CPU\n7,2,1\n", **wanted)
    assert (found.records, "left out column 1 ('n')" in found.told) == ([[1, 2]], True)
    assert read('{"mem":{"used":2},"v":[9],"cpu":1}\n', "d.jsonl", **wanted).records == [[1, 2]]
    assert "lacks the stream's 'mem.used'" in refusal("cpu,ram\n1,2\n", **wanted)
    assert read("ram,cpu\n2,1\n", columns="cpu,ram", **wanted).records == [[1, 2]]
    assert "taken as 'cpu', 'mem.used'" in read("1,2\n", **wanted).told


def test_a_spreadsheets_day_number_is_told_when_taken_for_seconds(read):
    content = "at,x\n46095.3333333333,1\n46095.6666666667,2\n"
    assert "spreadsheet's day numbers" in read(content, time_column="at").told
    as_seconds = read(content, time_column="at", time_format="s")
    assert as_seconds.times[0] // 1000 == 46095
    assert "spreadsheet" not in as_seconds.told
