import json

import numpy as np
import pandas as pd
import pytest

ROWS = (np.arange(60).reshape(2, 30) / 4 - 3).tolist()
SPELLINGS = {
    "json": json.dumps,
    "numpy": lambda row: str(np.array(row)),
    "postgres": lambda row: "{" + ",".join(map(str, row)) + "}",
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_a_column_of_lists_as_text_is_the_row(read, spell):
    frame = pd.DataFrame({"id": [7, 8], "embedding": list(map(spell, ROWS))})
    for content, name in [
        (frame.to_csv(index=False), "d.csv"),
        (frame.to_csv(sep=";"), "d.txt"),
        (frame.to_json(orient="records", lines=True), "d.jsonl"),
        (frame.to_parquet(), "d.parquet"),
    ]:
        found = read(content, name)
        assert found.records == ROWS
        assert "each row is 'embedding'; left out column" in found.told
    assert read(frame.to_csv(index=False, header=False, sep="\t")).records == ROWS
    assert read(frame[["embedding"]].to_csv(index=False)).records == ROWS
    assert read(frame.to_csv(), key_column="id").keys == ["7", "8"]
    assert read(frame.to_csv(), columns="id").records == [[7], [8]]


def test_lists_of_uneven_length_are_not_taken_for_the_row(read):
    assert read('a,tags\n1,"[1,2]"\n2,[3]\n3,"[4,5,6]"\n').records == [[1], [2], [3]]


def test_two_columns_of_lists_need_a_choice(read, refusal):
    content = 'u,v\n"[1,2]","[3,4]"\n'
    assert "--columns chooses one" in refusal(content)
    assert read(content, columns="v").records == [[3, 4]]


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        ("[1,2]", "it has 2 numbers, not 3"),
        ("[1,nan,3]", "at place 2, the value is missing"),
        ("[1 ... 3]", "the list was shortened"),
        ("", "the list is missing"),
        ("7", "'7' is not a list"),
    ],
)
def test_a_bad_list_is_named(refusal, cell, words):
    content = f'id,v\n1,"[1,2,3]"\n2,"[4,5,6]"\n3,"{cell}"\n'
    assert f"line 4, column 2 ('v'): {words}" in refusal(content)
