import io

import pytest
from scipy.io import arff

DENSE = """% The weather
@RELATION weather

@attribute 'air temp' REAL
@attribute outlook {sunny, 'light rain'}
@ATTRIBUTE\twind integer
@attribute class {0,1}
@data
% A note
21.5,sunny,3,0
-4,'light rain',12,1
"""
HEAD = "@relation r\n@attribute s string\n@attribute a numeric\n@attribute c {no,yes}\n@data\n"


@pytest.mark.parametrize("name", ["w.arff", "w.txt"])
def test_the_numeric_attributes_are_the_row_as_scipy_reads_them(read, name):
    expected, _ = arff.loadarff(io.StringIO(DENSE.replace("'light rain'", "rain")))
    found = read(DENSE, name, key_column="outlook")
    assert found.records == list(map(list, expected[["air temp", "wind"]].tolist()))
    assert found.keys == ["sunny", "light rain"]
    assert "left out column 4 ('class')" in found.told
    assert read(DENSE, name, kind="items", item_column="class").records == ["0", "1"]


def test_quotes_escapes_comments_gaps_and_sparse_rows(read):
    data = """'it\\'s, 5%', 1 ,yes % why\n"b"\t?\tno\n{0 'c, d', 2 yes}\n{0 e,1 4}\n"""
    found = read(HEAD + data, "d.arff", key_column=("s", "c"), fill=9)
    assert found.records == [[1], [9], [0], [4]]
    assert found.keys == ["it's, 5%25/yes", "b/no", "c, d/yes", "e/no"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (HEAD + "x,?,no\n", "line 6, column 2 ('a'): the value is missing"),
        (HEAD + "x,1,no\nx,1\n", "line 7: it has 2 values, not 3"),
        (HEAD + "'x,1,no\n", "is not an ARFF value"),
        (HEAD + "{3 1}\n", "line 6: the index 3"),
        (HEAD + "{1 1\n", "line 6: a sparse row"),
        (HEAD.replace("string", "relational"), "line 2: attributes of type 'relational'"),
        (HEAD.replace("@data", ""), "no @data"),
        ("a,b\n1,2\n", "line 1: 'a,b' is not '@attribute"),
    ],
)
def test_a_bad_line_is_named(refusal, content, words):
    assert words in refusal(content, "d.arff")
