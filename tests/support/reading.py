"""What became of each record that the reader was given."""

import numpy as np

from sketchpipe.app._intake import steps
from sketchpipe.app._intake.general import GeneralReader
from sketchpipe.app._intake.quick import QuickReader


def by_record(reading):
    """A reason, or the key, time, values and form; then the tombstones and filtered records."""
    found, forms = dict(reading.rejected), []
    for positions, keys, key_numbers, times_ms, values, lengths in reading.columns:
        assert (np.diff(positions) > 0).all()
        assert len(set(keys)) == len(keys)
        if isinstance(values, tuple):
            forms.append(None)
            each = list(zip(values.items, values.weights or [1] * len(values.items), strict=True))
        else:
            forms.append((type(values).__name__, values.dtype.str, values.shape[1]))
            each = (values if isinstance(values, np.ndarray) else values.toarray()).tolist()
        ends = np.cumsum([0, *([1] * len(positions) if lengths is None else lengths)])
        assert ends[-1] == len(each)
        for n, position in enumerate(positions.tolist()):
            assert position not in found
            time_ms = None if times_ms is None else times_ms[n]
            found[position] = keys[key_numbers[n]], time_ms, each[ends[n] : ends[n + 1]], forms[-1]
    assert len(set(forms)) == len(forms)
    return found, reading.tombstones, reading.filtered


def assert_agree(monkeypatch, reader, runs):
    """With and without the quick readers, whose steps are made shorter than a run."""
    monkeypatch.setattr(steps, "_STEP_RECORDS", 45)
    for run in runs:
        both = by_record(reader.read(run))
        with monkeypatch.context() as patch:
            patch.setattr(QuickReader, "read", lambda *_: ([], []))
            assert both == by_record(reader.read(run))


def read_one_by_one(monkeypatch):
    """A list that gets the offset of each record that is left to the general reader."""
    asked, read = [], GeneralReader.read
    monkeypatch.setattr(GeneralReader, "read", lambda *a: asked.append(a[1].offset) or read(*a))
    return asked
