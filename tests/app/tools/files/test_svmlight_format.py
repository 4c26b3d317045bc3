import gzip

import pytest

CONTENT = "# made up\n+1 qid:7 1:0.5 3:-2e1 # note\r\n\n-1 qid:8 3:1\t2:4\n0 qid:8\n"
ROWS = [[0.5, 0, -20], [0, 4, 1], [0, 0, 0]]


@pytest.mark.parametrize("size", [8, 2**20])
def test_rows_come_sparse_and_what_was_inferred_is_told(read, chunk_bytes, size):
    chunk_bytes(size)
    found = read(gzip.compress(CONTENT.encode()), "data")
    assert (found.records, found.sparse) == (ROWS, True)
    assert all(words in found.told for words in ("--index-base 0", "dimension is 3", "labels"))


def test_a_zero_on_the_last_line_decides_for_the_first(read, chunk_bytes):
    chunk_bytes(8)
    found = read("1 1:5\n" * 9 + "1 0:2\n", "data.svm")
    assert (found.records, "from 0" in found.told) == ([[0, 5]] * 9 + [[2, 0]], True)


@pytest.mark.parametrize(("base", "row"), [(0, [0, 5, 0]), (1, [5, 0, 0])])
def test_flags_settle_the_shape_with_no_notice(read, base, row):
    found = read("1:5\n", "data.svm", sparse_dim=3, index_base=base)
    assert (found.records, found.told) == ([row], "")


def test_the_label_or_the_query_can_be_the_key(read):
    assert read(CONTENT, "a.svm", key_column="label").keys == ["+1", "-1", "0"]
    found = read(CONTENT, "a.svm", key_column="qid", skip=1)
    assert (found.records, found.keys) == (ROWS[1:], ["8", "8"])


@pytest.mark.parametrize(
    ("line", "options", "words"),
    [
        ("1 2:x", {}, "line 2, index 2: 'x' is not a number"),
        ("1 2:", {}, "line 2, index 2: the cell is empty"),
        ("1 2:1e999", {}, "not a finite number"),
        ("1 2:1,234", {}, "ambiguous"),
        ("1 2:1 2:1", {}, "index 2 comes twice"),
        ("1 2:1 3", {}, "'3' is not an index:value pair"),
        ("words", {}, "neither a label"),
        ("1 0:1", {"index_base": 1}, "line 2: it has an index 0"),
        ("1 4:1", {"sparse_dim": 3}, "line 2: the index 4 is past 3"),
        ("1 0:1 3:1", {"sparse_dim": 3}, "from 0 to 3, past 3 columns"),
        ("1 999999999:1", {}, "past 131,072"),
        ("1 1:1", {"columns": "1"}, "no items or columns"),
    ],
)
def test_bad_lines_are_refused_by_place(refusal, line, options, words):
    assert words in refusal(f"1 1:1\n{line}\n", "data.svm", **options)


def test_a_skipped_line_takes_its_key_with_it(read):
    found = read("a 1:1\nb 1:x\nc 1:3\n", "data.svm", bad_lines="skip", key_column="label")
    assert (found.records, found.keys) == ([[1], [3]], ["a", "c"])
