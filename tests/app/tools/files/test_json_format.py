import gzip
import json

import pytest

from sketchpipe.schemas.config import Limits

OBJECTS = [{"name": f'é"\\\U0001f600{n}', "x": n + 0.125, "y": -1e-7 * n} for n in range(40)]
ROWS = [[each["x"], each["y"]] for each in OBJECTS]


@pytest.mark.parametrize("size", [7, 64, 2**20])
@pytest.mark.parametrize("name", ["data.json", "data"])
@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("value", [OBJECTS, ROWS, {"n": 1.25e3, "r": {"v": [1], "data": OBJECTS}}])
def test_a_document_reads_the_same_wherever_it_is_cut(read, chunk_bytes, size, name, indent, value):
    chunk_bytes(size)
    assert read(json.dumps(value, indent=indent), name).records == ROWS


def test_marks_line_ends_and_gzip_change_nothing(read):
    text = json.dumps(OBJECTS, indent=1, ensure_ascii=False).replace("\n", "\r\n")
    for data in (text.encode("utf-16"), gzip.compress(text.encode("utf-8-sig"))):
        found = read(data, "data", item_column="name")
        assert found.records == [each["name"] for each in OBJECTS]


@pytest.mark.parametrize(
    ("content", "options", "records"),
    [
        ("[\n1,\n2\n]", {}, [[1, 2]]),
        ("[\n1,\n2\n]", {"kind": "items"}, ["1", "2"]),
        ('["a",["b","c"]]', {}, ["a", "b", "c"]),
        ('{\n"a": 1\n}\n{\n"a": 2\n}\n', {}, [[1], [2]]),
        ('{"a":1}\n{"a":2}\n', {}, [[1], [2]]),
        ('{"row":[[1,2],[3,4]]}', {}, [[1, 2], [3, 4]]),
        ('[{"a":NaN,"b":1},{"a":2,"b":1}]', {"fill": 5}, [[5, 1], [2, 1]]),
        ('{"a":[[1]],"b":{"c":[[2]]}}', {"json_path": "b.c"}, [[2]]),
        ('{"words":["a","b"]}', {"json_path": "words"}, ["a", "b"]),
    ],
)
def test_documents_of_other_shapes(read, content, options, records):
    assert read(content, "data.json", **options).records == records


def test_the_list_that_was_chosen_is_told(read):
    assert "'a.b'; --json-path" in read('{"a":{"b":[[1]]}}', "data.json").told


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ('[{"a":1},{"a":null}]', {}, "record 2, column 1 ('a'): the value is missing"),
        ("[[1],\n[2]", {}, "line 2: the JSON is cut short"),
        ("[[1],\n[2]\n[3]]", {}, "line 3: '[3]]' is not JSON"),
        ('{"a":[[1]],"b":[[2]]}', {}, "both 'a' and 'b' hold records; --json-path"),
        ('{"a":[[1]]}', {"json_path": "b"}, "no list is at 'b'"),
        ('{"a":{"0":1,"1":2}}', {}, 'orient="records"'),
        ('["表示"]'.encode("cp932"), {}, "--encoding"),
        ("[]", {}, "no rows or items"),
        ("[" * 9000, {}, "nested too deeply"),
        ('["' + "a" * 9000, {"limits": Limits(record_bytes=1024)}, "longer than 1,024"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_documents_are_refused_by_place(refusal, chunk_bytes, content, options, words):
    chunk_bytes(512)
    assert words in refusal(content, "data.json", **options)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ('[["a","b"],[1,2],[3,4]]', "d.json"),
        ('{"values":[["a","b"],["1","2"],["3","4"]]}', "d.json"),
        ('["a","b"]\n[1,2]\n[3,4]\n', "d.jsonl"),
        ('[["n","a","b"],["x",1,2],["y",3,4]]', "d.json"),
    ],
)
def test_a_list_of_names_above_lists_of_numbers_is_a_header(read, content, name):
    assert (
        read(content, name).records == read(content, name, kind="rows").records == [[1, 2], [3, 4]]
    )
    assert read(content, name, stream_columns=("b", "a")).records == [[2, 1], [4, 3]]
    assert read(content, name, item_column="b").records == ["2", "4"]
    assert "a" in read(content, name, kind="items").records


def test_lists_with_no_header_have_columns_by_position(read, refusal):
    content = '[["x",1],["y",2]]'
    assert read(content, "d.json", item_column="1", weight_column="2").weights == [1, 2]
    assert "each value of each list is one item" in read(content, "d.json").told
    assert "record 4: it is not a list of 1" in refusal('[["a"],[1],[2],[3,4]]', "d.json")
