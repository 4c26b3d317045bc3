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


@pytest.mark.parametrize("options", [{}, {"header": False}])
@pytest.mark.parametrize("top", ['"Tiny" Boats,100\n', '"Tiny" Boats,100\n"Big" Ships,5\n'])
def test_a_stray_quote_in_the_first_line_is_refused_as_on_any_other(read, refusal, top, options):
    content = top + "Rafts,200\nCanoes,300\n"
    assert all(words in refusal(content, **options) for words in ("line 1:", "--no-quotes"))
    assert "line 1" in refusal('"Tiny,100\nRafts,200\nCanoes,300\n', **options)
    assert read(content, quotes=False, **options).records[0] == [100]


def test_a_stray_quote_in_the_header_or_the_title_costs_no_row(read):
    content = '"Size" (mm),weight\n1,2\n3,4\n'
    assert read(content, header=True).records == read(content).records == [[1, 2], [3, 4]]
    assert read(content, columns="size (mm)").records == [[1], [3]]
    assert "left out line 1" in read('"Big" sales\n' + CLEAN).told


@pytest.mark.parametrize(
    "content",
    [
        "400,410,420\n0.11,0.52,0.33\n",
        "400,410,420\n95.5,88.2,91.3\n90.1,85.5,99.2\n",
        "id,400,450\na,0.1,0.2\nb,0.3,0.1\n",
        "4000.5;3999.5;3998.5\n12;17;11\n",
    ],
)
def test_a_scale_above_the_numbers_may_be_a_header(refusal, content):
    assert "line 1: cannot tell" in refusal(content)


@pytest.mark.parametrize(
    "content",
    ["1,2,3\n4,5,6\n7,8,9\n", "0,0,0\n0.1,0.2,0.3\n", "1,2\n1.5,2.5\n", "4,9,11\n4.5,8.5,12.5\n"],
)
def test_an_orderly_first_row_is_still_data(read, content):
    assert len(read(content).records) == content.count("\n")


@pytest.mark.parametrize("start", ["x\t", "x|", ""])
def test_points_that_may_group_thousands_are_asked_about(read, refusal, start):
    content = "".join(f"{start}{cell}\n" for cell in ("sales", "1.250", "2.410", "990"))
    assert "'1.250' is ambiguous" in refusal(content)
    assert read(content, decimal=",").records == [[1250], [2410], [990]]
    assert read(content + f"{start}0.5\n").records[0] == [1.25]


def test_three_decimals_throughout_a_column_are_decimals_with_a_notice(read):
    found = read("n\tt\n1\t21.250\n2\t22.410\n")
    assert (found.records, "--decimal comma" in found.told) == ([[1, 21.25], [2, 22.41]], True)


@pytest.mark.parametrize("size", [3, 2**20])
@pytest.mark.parametrize("blank", ["", " ", '""'])
def test_a_blank_in_a_lone_column_is_filled_or_told(read, chunk_bytes, size, blank):
    chunk_bytes(size)
    content = f"x\n{blank}\n1\n{blank}\n{blank}\n2\n3\n\n\n"
    assert read(content, fill=0).records == [[0], [1], [0], [0], [2], [3]]
    found = read(content)
    assert (found.records, "3 blank lines" in found.told) == ([[1], [2], [3]], True)


@pytest.mark.parametrize("name", ["wide.csv", "wide.txt"])
def test_far_too_many_columns_are_refused_before_the_lines_are_split(
    read, refusal, monkeypatch, name
):
    content, limits = ("1.5," * 99 + "2\n") * 3, Limits(dim=10)
    assert read(content, name, limits=limits, columns="99-").records == [[1.5, 2]] * 3
    monkeypatch.delattr("sketchpipe.app._tools.files.layout.split")
    assert "100 cells, and for a row's numbers the limit is 10" in refusal(
        content, name, limits=limits
    )


def test_several_columns_are_joined_with_all_but_the_last_escaped(read, refusal):
    content = "a,b,n\nweb,443,1\nx/y%,/z%,2\n"
    joined = ["web/443", "x%2Fy%25//z%"]
    assert read(content, item_column=("a", "b")).records == joined
    assert read(content + ",c,3\n", item_column=("a", "b"), bad_lines="skip").records == joined
    found = read(content, key_column=("a", "b"))
    assert (found.keys, found.records) == (joined, [[1], [2]])
    assert read('{"a":"/","b":1,"v":[1]}\n', "d.jsonl", key_column=("a", "b")).keys == ["%2F/1"]
    assert "line 3" in refusal(content, item_column=("a", "b"), limits=Limits(item_length=8))


def test_a_spreadsheets_serial_dates_in_the_row_are_told(read):
    assert "the rows include column 1 ('Date')" in read("Date,x\n46095,1\n46096,2\n").told
    assert "the rows include column 1 ('Time')" in read("Time,x\n46095,1\n46096,2\n").told


@pytest.mark.parametrize(
    "content",
    [
        "1,2,3\n0.1,0.2,0.3\n0.3,0.1,0.2\n",
        "400,410,420\n401.5,399.2,430.1\n402.5,398.2,431.1\n",
        "5,10,15\n1200,1300,900\n1100,1000,950\n800,700,990\n",
    ],
)
def test_a_first_row_that_could_be_a_scale_or_data_is_data_with_a_notice(read, content):
    found = read(content)
    assert len(found.records) == content.count("\n")
    assert "--header" in found.told


@pytest.mark.parametrize("end", ["\n\n", "\r\r\n"])
def test_double_spacing_is_not_filled(read, end):
    assert read(end.join(["a", "1", "2", "3", ""]), fill=0).records == [[1], [2], [3]]


def test_a_zero_among_three_decimals_raises_no_question(read):
    assert read("a\tb\n1.250\t1\n0\t3\n").records == [[1.25, 1], [0, 3]]


def test_a_short_list_does_not_displace_columns_of_numbers(read):
    table = 'temp,rpm,at\n1.5,2,"{0}"\n2.5,4,"{0}"\n'.format
    assert read(table([7, 8])).records == [[1.5, 2], [2.5, 4]]
    assert read(table([7] * 5)).records == [[7] * 5] * 2
