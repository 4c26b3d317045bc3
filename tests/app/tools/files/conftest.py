from types import SimpleNamespace

import pytest

from sketchpipe.app._tools.files import FileReader, ReadOptions
from sketchpipe.schemas.errors import RecordError


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Saves text or bytes under a name, and gives all that the reader finds in it."""
    monkeypatch.chdir(tmp_path)

    def run(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        found = SimpleNamespace(records=[], weights=[], keys=[], times=[], notices=[], batches=0)
        with FileReader(name, ReadOptions(**options), found.notices.append) as reader:
            for batch in reader:
                is_items = isinstance(batch.records, list)
                found.sparse = hasattr(batch.records, "tocsr")
                records = batch.records.toarray() if found.sparse else batch.records
                found.records += records if is_items else records.tolist()
                found.times += batch.times_ms or []
                found.weights += [1] * len(batch) if batch.weights is None else list(batch.weights)
                found.keys += batch.keys or []
                found.batches += 1
        found.told = "\n".join(found.notices)
        return found

    return run


@pytest.fixture
def refusal(read):
    """Like `read`, for a file that must be refused: gives the message."""

    def run(*arguments, **options):
        with pytest.raises(RecordError) as caught:
            read(*arguments, **options)
        assert "\n" not in str(caught.value)
        return str(caught.value)

    return run


@pytest.fixture
def chunk_bytes(monkeypatch):
    """Sets how much is read at a time, so that a small file crosses many boundaries."""
    return lambda size: monkeypatch.setattr("sketchpipe.app._tools.files.source.CHUNK_BYTES", size)
