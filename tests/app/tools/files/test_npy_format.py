import gzip
import io

import numpy as np
import pytest

MATRIX = np.arange(12).reshape(4, 3)


def saved(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "f2", "i2", "u8"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_matrix_is_read_in_any_type_and_order(read, monkeypatch, dtype, order, pack):
    monkeypatch.setattr("sketchpipe.app._tools.files.npy_format.CHUNK_BYTES", 48)
    matrix = np.arange(300).reshape(100, 3)
    found = read(pack(saved(matrix.astype(dtype, order=order))), "data.bin")
    assert found.records == matrix.tolist()
    assert found.batches > 1


def test_one_axis_is_one_row_or_many_items(read):
    assert read(saved(np.array([1, 2]))).records == [[1, 2]]
    assert read(saved(np.array([1, 2])), kind="items").records == ["1", "2"]
    assert read(saved(np.array(["é", "b"]))).records == ["é", "b"]


def test_a_column_can_hold_the_keys(read):
    found = read(saved(MATRIX[:2].astype(float)), key_column="3")
    assert (found.records, found.keys) == ([[0, 1], [3, 4]], ["2", "5"])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (saved(np.array([[1, 2], [3, np.nan]])), "row 2, column 2"),
        (saved(np.array([{}], dtype=object)), "pickled"),
        (saved(np.array([1j])), "complex"),
        (saved(np.zeros((2, 2, 2))), "(2, 2, 2)"),
        (saved(MATRIX)[:-30], "declares 4 rows and holds 2"),
        (saved(np.asfortranarray(MATRIX))[:-30], "cut short"),
        (saved(MATRIX) * 2, "more data follows"),
        (saved(MATRIX)[:20], "NPY header"),
        (saved(np.zeros((0, 3))), "no rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unfit_array_is_refused(refusal, content, words):
    assert words in refusal(content, "data.npy")
