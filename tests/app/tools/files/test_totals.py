import pytest

TABLE = "region,site,a,b\nE,x,1,2\nE,y,3,4\n{}\nW,z,5,6\nW,w,7,8\n"
ROWS = [[1, 2], [3, 4], [5, 6], [7, 8]]


@pytest.mark.parametrize("size", [9, 2**20])
@pytest.mark.parametrize(
    "row",
    [
        "Subtotal,,4,6",
        "E,Sub-total,4,6.02",
        '"Subtotal E",,,6',
        "Total,,4,6",
        "E Total,,4,3",
        "小计,,4,6",
    ],
)
def test_a_row_of_totals_amid_the_table_is_flagged(read, refusal, chunk_bytes, row, size):
    chunk_bytes(size)
    content = TABLE.format(row)
    assert all(words in refusal(content) for words in ("line 4", "--totals"))
    assert "line 4" in refusal(content, item_column="region", weight_column="a")
    found = read(content + "W Total,,12,14\nGrand Total,,16,20\n", totals="skip")
    assert (found.records, found.told.count("row of totals")) == (ROWS, 3)
    assert len(read(content, totals="keep", fill=0).records) == 5


@pytest.mark.parametrize(
    "row",
    [
        "Total,x,9,9",
        "sum,x,9,9",
        "E,the subtotal is wrong,9,9",
        "E,/cart/subtotal,9,9",
        'E,"a\nSubtotal,\nb",9,9',
    ],
)
def test_the_same_words_in_data_are_data(read, row):
    assert read(TABLE.format(row)).records == [*ROWS[:2], [9, 9], *ROWS[2:]]


@pytest.mark.parametrize(
    "lines",
    [
        ["Tax,3", "Tip,1", "Subtotal,9", "Subtotal,2", "Cash,2"],
        ["Tax,1", "Subtotal,1", "Cash,1"],
        ["the,1", "of,1", "sum,2", "cat,1"],
        ["Shell,10", "BP,20", "Total Energies,30", "Esso,5"],
    ],
)
@pytest.mark.parametrize("totals", [None, "skip"])
def test_a_doubtful_row_is_data_with_one_notice(read, lines, totals):
    found = read("\n".join(["w,n", *lines]), item_column="w", weight_column="n", totals=totals)
    assert found.records == [line.split(",")[0] for line in lines]
    assert found.told.count("may be a row of totals") == 1


def test_a_last_subtotal_need_not_add_up(refusal):
    assert "line 4" in refusal("w,n\na,1\nb,2\nSubtotal,9\n")
