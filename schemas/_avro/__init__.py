"""Reading Avro."""

from sketchpipe.schemas._avro.reader import AvroReader

__all__ = ["AvroReader"]
