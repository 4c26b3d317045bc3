import pytest

NAME = "data.jsonl"


def test_every_shape_of_row_can_share_a_file(read):
    content = '[1,2]\n\n[[3,4],[5,6]]\n{"row":[7,8]}\n{"indices":[1],"values":[9],"dim":2}\n'
    assert read(content, NAME).records == [[1, 2], [3, 4], [5, 6], [7, 8], [0, 9]]


def test_every_shape_of_item_can_share_a_file(read):
    content = '" a"\n["b",7]\n{"item":"c","weight":2.5}\n{"items":["d"],"weights":[3]}\n'
    found = read(content, NAME)
    assert (found.records, found.weights) == ([" a", "b", "7", "c", "d"], [1, 1, 1, 2.5, 3])


def test_fields_are_columns_in_whatever_order_they_come(read):
    found = read('{"n":"x","a":1,"b":2}\n{"b":4,"a":"3","n":"y"}\n', NAME)
    assert found.records == [[1, 2], [3, 4]]
    assert "left out column 1 ('n')" in found.told


def test_a_field_first_seen_late_is_told(read):
    found = read('{"a":1}\n' * 300 + '{"a":1,"b":2}\n', NAME)
    assert "'b', first seen on line 301" in found.told


def test_items_weights_and_keys_come_from_fields(read):
    content = '{"URL":"/","bytes":5,"t":7}\n'
    found = read(content, NAME, item_column="url", weight_column="bytes", key_column="t")
    assert (found.records, found.weights, found.keys) == (["/"], [5], ["7"])


def test_the_only_list_of_numbers_is_the_row(read):
    found = read('{"id":4,"model":"m","embedding":[1,2]}\n', NAME, key_column="model")
    assert (found.records, found.keys) == ([[1, 2]], ["m"])
    assert "left out 'id'" in found.told


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("[1,2]\n[3]\n", "line 2: the row has 1 number, not 2"),
        ("[1,2]\n[3,NaN]\n", "line 2, column 2"),
        ("[1,2]\n[3,true]\n", "line 2, column 2: true is not a number"),
        ('["n/a",2]\n', "line 1, column 1"),
        (f"[1,2]\n[3,{10**400}]\n", "not a finite number"),
        ("[1,2]\n[3,\n", "line 2: '[3,' is not JSON"),
        ("[" * 100_000, "nested too deeply"),
        ('[{"a":1}]', "one object on each line"),
        ('[\n  {"a": 1}\n]', "one whole value on each line"),
        ('{"a":1,"b":2}\n{"a":1}\n', "line 2, column 2 ('b'): the value is missing"),
        ('{"a":1}\n[1]\n', "line 2: a list is not an object"),
        ('{"indices":[2],"values":[1],"dim":2}', "from 0 to 1"),
        ('{"indices":[0,0],"values":[1,1],"dim":2}', "twice"),
        ('{"indices":[],"values":[],"dim":1000000000}', "131,072"),
        ('{"item":"a","weight":-1}', "negative"),
        ('{"items":["a"],"weights":[]}', "one length"),
        ('"a"\n"\\ud800"', "surrogate"),
        ('"café"'.encode("cp1252"), "--encoding"),
    ],
    ids=lambda value: ascii(value[:30]),
)
def test_a_bad_line_is_named(refusal, content, words):
    assert words in refusal(content, NAME)


def test_a_line_is_skipped_whole(read):
    assert read('["a",null]\n"b"\n', NAME, bad_lines="skip").records == ["b"]


def test_wide_sparse_rows_come_in_bounded_batches(read):
    found = read('{"indices":[0],"values":[1],"dim":131072}\n' * 17, NAME)
    assert (len(found.records), found.batches) == (17, 3)
