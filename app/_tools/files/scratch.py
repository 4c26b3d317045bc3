"""Room on disk, for the formats that cannot be read in one pass."""

import contextlib
import tempfile
from collections.abc import Iterator
from typing import IO

from sketchpipe.app._tools.files.report import Report


@contextlib.contextmanager
def scratch_file(report: Report) -> Iterator[IO[bytes]]:
    """A file with no name, so that nothing is left behind however the process ends."""
    try:
        with tempfile.TemporaryFile() as file:
            yield file
    except OSError as error:
        raise report.error(f"a temporary file failed: {error.strerror}; see TMPDIR") from None
