"""Reading users' files as bounded batches of rows or items.

Memory does not grow with the file. Anything that is left out is reported in a notice. Anything
ambiguous is an error that names the line, the column and the flag that resolves it.
"""

from sketchpipe.app._tools.files.batch import Batch
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.reader import FORMATS, FileReader

__all__ = ["FORMATS", "Batch", "FileReader", "ReadOptions"]
