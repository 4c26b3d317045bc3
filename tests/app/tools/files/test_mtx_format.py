import io

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite

GENERAL = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("layout", [sparse.csc_array, sparse.csr_array, np.asarray])
def test_what_scipy_writes_reads_back(read, chunk_bytes, monkeypatch, symmetry, layout):
    chunk_bytes(64)
    monkeypatch.setattr("sketchpipe.app._tools.files.mtx_format._FETCH_ENTRIES", 5)
    random = np.random.default_rng(1)
    matrix = random.normal(size=(23, 23)) * (random.random((23, 23)) < 0.3)
    matrix[[0, 7, 22]] = matrix[:, [0, 7, 22]] = 0
    mirrored = {"symmetric": matrix + matrix.T, "skew-symmetric": matrix - matrix.T}
    matrix = mirrored.get(symmetry, matrix[:, :9])
    file = io.BytesIO()
    mmwrite(file, layout(matrix), symmetry=symmetry)
    found = read(file.getvalue(), "data")
    assert found.records == matrix.tolist()
    assert (found.sparse, found.batches > 1) == (layout is not np.asarray, True)


def test_a_pattern_holds_ones_and_repeats_are_summed_with_a_notice(read):
    content = "%%matrixmarket matrix coordinate pattern general\n% c\n\n2 2 3\n2 1\n1\t2\n2  1\n"
    found = read(content.encode("utf-16"), "data.mtx")
    assert (found.records, "1 repeat" in found.told) == ([[0, 1], [2, 0]], True)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (GENERAL + "2 2 2\n1 1 1\n", "holds 1 of 2 entries"),
        (GENERAL + "2 2 1\n1 1 1\n2 2 1\n", "line 4: it has more entries"),
        (GENERAL + "2 2 1\n0 1 1\n", "line 3: '0 1 1' is outside 2 by 2, counting from 1"),
        (GENERAL + "2 2 1\n1.5 1 1\n", "is outside"),
        (GENERAL + "2 2 1\n1 1\n", "line 3: it has 2 cells, not 3"),
        (GENERAL + "2 2 1\n1 1 nan\n", "line 3: the value is missing"),
        (GENERAL + "2 2\n", "line 2: expected the numbers of rows, columns, entries"),
        (GENERAL + "2 999999 0\n", "131,072 columns"),
        (GENERAL.replace("real", "complex") + "1 1 0\n", "not a matrix of real numbers"),
        (GENERAL.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
        ("1 1 1\n", "does not start with"),
    ],
)
def test_a_bad_matrix_is_refused_even_if_lines_may_be_skipped(refusal, content, words):
    assert words in refusal(content, "data.mtx", bad_lines="skip")
