import csv
import gzip
import io
import random

import pytest

from sketchpipe.schemas.config import Limits

CLEAN = "a,b\n1.5,1234.5\n-2,4\n"
ROWS = [[1.5, 1234.5], [-2, 4]]

AS_SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page in a name": CLEAN.replace("a", "größe").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "no header": "1.5,1234.5\n-2,4\n",
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces between": "# a b\n  1.5  1234.5\n -2.0     4\n",
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": "a;b\n1,5;1234,5\n-2;4\n",
    "decimal commas, no header": "1,5;1234,5\n-2,0;4,0\n",
    "decimal commas in quotes": 'a,b\n"1,5","1234,5"\n-2,4\n',
    "thousands points": "a;b\n1,5;1.234,5\n-2;4\n",
    "thousands spaces": "a;b\n1,5;1\u00a0234,5\n-2;4\n",
    "thousands commas": 'a,b\n1.5,"1,234.5"\n-2,4\n',
    "quotes and spaces": '"a" , "b"\n "1.5" , 1234.5 \n-2,"4"\n',
    "typographic": "a,b\n１.５,1.2345e3\n−2,+4\n",
    "blank rows": "\na,b\n\n1.5,1234.5\n  \n,\n-2,4\n\n",
    "trailing delimiter": "a,b,\n1.5,1234.5,\n-2,4,\n",
    "title": "Sales\n\n" + CLEAN,
    "padded title": "Sales,\n,\n" + CLEAN,
    "notes": "Report,,\nRows:,2,\n,,\nn,a,b\nx,1.5,1234.5\ny,-2,4\n",
    "declared delimiter": "sep=;\na;b\n1.5;1234.5\n-2;4\n",
    "pandas index": ",a,b\n0,1.5,1234.5\n1,-2,4\n",
    "pandas index, saved twice": "Unnamed: 0,a,b\n0,1.5,1234.5\n1,-2,4\n",
    "pandas numbered columns": ",0,1\n0,1.5,1234.5\n1,-2,4\n",
}


@pytest.mark.parametrize("form", AS_SAVED)
def test_a_table_as_people_save_it_gives_the_clean_rows(read, form):
    assert read(AS_SAVED[form]).records == ROWS


def test_a_clean_table_gives_no_notice(read):
    assert read(CLEAN).notices == []


def test_all_that_is_left_out_is_told(read):
    found = read("Sales\n\n,name,a,note\n0,x,1,\n,,,\n1,y,2,\n")
    assert found.records == [[1], [2]]
    for words in ("line 1 above", "column 1: an unnamed", "2 ('name')", "4 ('note')", "1 row of"):
        assert words in found.told


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a,b\n1,2\n3,\n", ["line 3, column 2 ('b')", "empty", "--fill"]),
        ("a,b\n1,2\n\nNaN,4\n", ["line 4, column 1 ('a')", "--fill"]),
        ("a,b\n1,2\n3,1e160\n", ["line 3, column 2", "1e+100"]),
        ("a,b\n1,2\n3,1_0\n", ["line 3, column 2", "not a number"]),
        ("a,b\n1,2\n3,10²\n", ["line 3, column 2", "not a number"]),
        ("a,b\n1,$2\n3,$4\n", ["line 2, column 2", "not a number"]),
        ("a,b\n1,2\n3\n5,6\n", ["line 3, column 2", "--bad-lines"]),
        ("a,b\n1,2\n3,4,5\n5,6\n", ["line 3, column 3", "--bad-lines"]),
        ("a,b\n1,x\n3,4,5\n5,6\n7,8\n", ["line 2, column 2"]),
        ("a,b,c\n1,2\n3,4\n", ["line 2", "header has 3"]),
        ("1,2\n3,4,5\n6,7,8\n", ["line 2, column 3"]),
        ('a,b\n1,"1,234"\n', ["line 2, column 2", "ambiguous", "--decimal point"]),
        ("a;b\n1;1.234\n", ["line 2, column 2", "ambiguous", "--decimal"]),
        ("a;b\n1;1,234\n", ["line 2, column 2", "ambiguous", "--decimal"]),
        ("a;b\n1,5;2,5\n3.5;4\n", ["line 3, column 1", "decimal point"]),
        ("x\n1,5\n2,5\n", ["line 1", "--decimal comma"]),
        ("1,oops\n3,4\n5,6\n", ["line 1", "--no-header"]),
        ("land,2020,2021\nx,1,2\ny,3,5\n", ["line 1", "--header"]),
        ("0,1,2\n0.5,2,3\n", ["line 1", "--header"]),
        ("a,b\ncm,kg\n1,2\n3,4\n", ["line 2", "units"]),
        ("n,a\nx,1\ny,2\nTotal,3\n\n", ["line 4", "--totals"]),
        ('n,a\nx,1\n"y,2\nz,3\n', ["line 3", "--no-quotes"]),
        ("n,m\nx,y\nz,w\n", ["--item-column"]),
        ("a,b\n", ["no rows or items"]),
        ("", ["no rows or items"]),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused_with_its_place_and_remedy(refusal, content, words):
    message = refusal(content)
    assert [word for word in words if word not in message] == []


@pytest.mark.parametrize(
    ("content", "options", "records"),
    [
        ("a,b\n1,\nNA,4\n5,6\n", {"fill": 0}, [[1, 0], [0, 4], [5, 6]]),
        ('a,b\n1,"1,234"\n', {"decimal": "."}, [[1, 1234]]),
        ('a,b\n1,"1,234"\n', {"decimal": ","}, [[1, 1.234]]),
        ("a;b\n1;1.234\n", {"decimal": ","}, [[1, 1234]]),
        ("x\n1,5\n2,5\n", {"decimal": ","}, [[1.5], [2.5]]),
        ("0,1,2\n0.5,2,3\n", {"header": True}, [[0.5, 2, 3]]),
        ("0,1,2\n0.5,2,3\n", {"header": False}, [[0, 1, 2], [0.5, 2, 3]]),
        ("x\n1,5\n", {"skip_lines": 1}, [[1, 5]]),
        ("a,b\ncm,kg\n1,2\n", {"bad_lines": "skip"}, [[1, 2]]),
        ("n,a\nx,1\nTotal,3\n", {"totals": "skip"}, [[1]]),
        ("n,a\nx,1\nTotal,3\n", {"totals": "keep"}, [[1], [3]]),
        ('n\n"a" b\n', {"quotes": False, "header": True}, ['"a" b']),
        ("A,B,C\n1,2,3\n", {"columns": "c, a"}, [[3, 1]]),
        ("1,2,3,4\n", {"columns": "2-"}, [[2, 3, 4]]),
        ("id,a,b\n1,2,3\n", {"exclude": "ID"}, [[2, 3]]),
        ("n\ncafé\n".encode("cp1252"), {"encoding": "cp1252"}, ["café"]),
    ],
)
def test_a_flag_settles_it(read, content, options, records):
    assert read(content, **options).records == records


def test_skipped_lines_are_counted_and_their_neighbours_kept(read):
    found = read("a,b\n1,2\n3\n4,x\n5,6\n7,8\n", bad_lines="skip")
    assert found.records == [[1, 2], [5, 6], [7, 8]]
    assert "skipped 2 bad lines" in found.notices[-1]


def test_an_ambiguous_number_is_not_skipped_as_a_bad_line(refusal):
    assert "ambiguous" in refusal('a,b\n1,"1,234"\n', bad_lines="skip")


def test_items_come_with_their_weights_and_keys(read):
    content = "Url,Bytes,Tenant\ncafe\u0301,2.5,007\n café ,1,b\n"
    found = read(content, item_column="url", weight_column="2", key_column="TENANT")
    assert (found.records, found.weights, found.keys) == (["café"] * 2, [2.5, 1], ["007", "b"])


def test_the_key_column_is_not_part_of_the_row(read):
    found = read("a,digit,b\n1,7,2\n", key_column="digit")
    assert (found.records, found.keys) == ([[1, 2]], ["7"])


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("n,w\na,-1\n", {"weight_column": "w"}, "line 2, column 2 ('w'): the weight -1"),
        ("n,w\n,1\n", {"item_column": "n"}, "line 2, column 1 ('n'): the item is empty"),
        ("n,w\na,1\nn,w\nb,2\n", {"item_column": "n"}, "line 3: it repeats the header"),
        ("n\ncafé\n".encode("cp1252"), {}, "--encoding cp1252 reads it as 'café'"),
        ("k,a\nlong,1\n", {"key_column": "k", "limits": Limits(key_length=3)}, "longer than 3"),
        (CLEAN, {"columns": "c"}, "no column is named 'c'"),
        (CLEAN, {"columns": "3"}, "from 1 to 2"),
        ("a,a\n1,2\n", {"columns": "a"}, "share a name"),
        (CLEAN, {"limits": Limits(dim=1)}, "the limit is 1"),
    ],
)
def test_bad_items_keys_and_choices_are_named(refusal, content, options, words):
    assert words in refusal(content, **options)


@pytest.mark.parametrize("seed", range(12))
def test_what_the_csv_module_writes_is_read_back_across_any_chunks(read, chunk_bytes, seed):
    rng = random.Random(seed)
    chunk_bytes(rng.choice([9, 50, 400]))
    words = ["plain", "é久", "a,b", "a;b", 'say "x"', "two\nlines", "Total"]
    rows = [[rng.choice(words), rng.uniform(-9, 9), rng.randrange(99)] for _ in range(300)]
    rows.append(["last", 0.5, 1])
    text = io.StringIO()
    csv.writer(text, delimiter=rng.choice(",;\t")).writerows([["k", "a", "b"], *rows])
    found = read(text.getvalue().encode(rng.choice(["utf-8", "utf-16"])), key_column="k")
    assert found.records == [row[1:] for row in rows]
    assert found.keys == [row[0] for row in rows]
    assert found.batches > 5


def test_an_error_far_into_the_file_has_the_right_line(refusal, chunk_bytes):
    chunk_bytes(64)
    assert "line 1002, column 2" in refusal("k,a\n" + '"x\ny",1\n' * 500 + "z,?!\n")


def test_a_decimal_comma_first_seen_far_into_the_file_is_understood(read, chunk_bytes):
    chunk_bytes(64)
    assert read("a;b\n" + "1;2\n" * 500 + "1,5;2\n").records[-1] == [1.5, 2]


def test_the_order_of_the_columns_is_told_on_request(read):
    assert "each row is 'b', 'a'" in read("b,a\n1,2\n", tell_order=True).told
