"""Reading users' files as bounded batches of rows or items.

The rules: memory does not grow with the file; what is left out is told in a notice; what could
be read in two ways is an error that names the line, the column and the flag that settles it.
"""

from sketchpipe.app._tools.files.batch import Batch
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.reader import FORMATS, FileReader

__all__ = ["FORMATS", "Batch", "FileReader", "ReadOptions"]
