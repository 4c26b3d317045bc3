import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from sketchpipe.operators import SketchError, create, merge_all

FRAME = pd.DataFrame(
    {
        "a": pd.array([1, 2, 5], "Int64"),
        "b": pd.array([0.5, -1, 3], "Float32"),
        "c": pd.array([True, False, True], "boolean"),
        "tocsr": pd.array([4, 0, 1], "double[pyarrow]"),
    }
)
MATRIX = np.array([[1, 0.5, 1, 4], [2, -1, 0, 0], [5, 3, 1, 1]])


def test_a_frame_is_its_matrix_and_a_series_is_a_row():
    framed, plain = create("lean-fd"), create("lean-fd")
    for rows in (FRAME, FRAME.iloc[1], FRAME[:0], pd.Series([1, 2, 3, 4], dtype="Int8")):
        framed.update(rows)
    for rows in (MATRIX, MATRIX[1], [1, 2, 3, 4]):
        plain.update(rows)
    assert framed.to_bytes() == plain.to_bytes()
    assert np.array_equal(framed.transform(FRAME, 2), plain.transform(MATRIX, 2))
    assert np.array_equal(framed.score(FRAME, 2).distance, plain.score(MATRIX, 2).distance)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (["1", "2", "3"], "column 'x' holds"),
        (pd.to_datetime([1, 2, 3]), "column 'x' holds datetime"),
        (pd.Categorical([1, 2, 3]), "column 'x' holds category"),
        (pd.array([1, None, 3], "Int64"), "row 1 has no value in column 'x'"),
        ([1, 2, np.nan], "row 2 has no value in column 'x'"),
    ],
)
def test_text_and_gaps_are_refused_by_name(column, words):
    sketch = create("lean-fd")
    with pytest.raises(SketchError, match=words):
        sketch.update(FRAME.assign(x=column))
    assert sketch.count == 0


def test_series_are_items_and_weights():
    sketch = create("space-saving")
    sketch.update(pd.Series(["a", "7", "a"], dtype="category"), FRAME["a"])
    sketch.update(pd.Series([7], dtype="Int64"))
    with pytest.raises(SketchError, match="item 1 of column 'url' is missing"):
        sketch.update(pd.Series(["a", None], name="url"))
    with pytest.raises(SketchError, match="weight 0 is missing"):
        sketch.update(["a"], pd.Series([None], dtype="Int64"))
    with pytest.raises(SketchError, match="one column of a frame"):
        sketch.update(FRAME)
    assert (sketch.bounds("a"), sketch.bounds("7"), sketch.count) == ((6, 6), (3, 3), 4)


def test_pandas_is_never_imported():
    program = (
        "import sys; from sketchpipe.operators import create; create('fd').update([1]);"
        "create('space-saving').update(('a',), [1]); assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=60)


def test_columns_are_matched_by_name_also_after_a_merge_and_a_pickle():
    framed, plain = create("lean-fd"), create("lean-fd")
    turned = FRAME[FRAME.columns[::-1]]
    for rows in (FRAME, turned, turned.iloc[0]):
        framed.update(rows)
    for rows in (MATRIX, MATRIX, MATRIX[0]):
        plain.update(rows)
    assert framed.to_bytes() == plain.to_bytes()
    expected = plain.score(MATRIX, 2).distance
    for sketch in (framed, merge_all([plain, framed]), pickle.loads(pickle.dumps(framed))):
        assert sketch.columns == ("a", "b", "c", "tocsr")
        assert sketch.score(turned, 2).distance == pytest.approx(expected)
    renamed = FRAME.rename(columns=str.upper)
    assert framed.score(renamed, 2).distance == pytest.approx(expected)


def test_a_known_name_in_another_place_is_refused_if_the_rest_do_not_match():
    ours, theirs = create("lean-fd"), create("lean-fd")
    ours.update(FRAME)
    theirs.update(FRAME[["b", "a", "c", "tocsr"]])
    with pytest.raises(SketchError, match="column 'b' is at index 0, but the sketch has it at 1"):
        ours.merge(theirs)
    with pytest.raises(SketchError, match="column 'a' is at index 3"):
        ours.score(FRAME.set_axis(["x", "y", "z", "a"], axis=1))


def test_masked_values_are_refused():
    sketch, items = create("lean-fd"), create("space-saving")
    sketch.update(np.ma.masked_greater(MATRIX, 9))
    masked = np.ma.masked_greater(MATRIX, 4)
    for use in (sketch.update, sketch.score, sketch.transform):
        for rows in (masked, masked[2], list(masked)):
            with pytest.raises(SketchError, match="some rows are masked"):
                use(rows)
    with pytest.raises(SketchError, match="some items are masked"):
        items.update(np.ma.masked_equal([1, 2], 2))
    with pytest.raises(SketchError, match="some weights are masked"):
        items.update(["a", "b"], np.ma.masked_equal([1, 2], 2))
    assert (sketch.count, items.count) == (3, 0)
