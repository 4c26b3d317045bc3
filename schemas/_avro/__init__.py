"""Reading Avro."""

from sketchpipe.schemas._avro.logical import decimal_of
from sketchpipe.schemas._avro.reader import AvroReader, max_values
from sketchpipe.schemas._avro.types import AvroType

__all__ = ["AvroReader", "AvroType", "decimal_of", "max_values"]
