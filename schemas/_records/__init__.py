"""Reading the values of records."""

from sketchpipe.schemas._records import not_finite, protobuf, protobuf_files
from sketchpipe.schemas._records.connect import (
    NO_HINTS,
    Hints,
    avro_time_unit,
    connect_hints,
    in_payload,
)
from sketchpipe.schemas._records.documents import Documents, parser
from sketchpipe.schemas._records.encoded_rows import decoded_row, is_encoded
from sketchpipe.schemas._records.fields import MEAN, OWN_FIELDS, FieldPicker
from sketchpipe.schemas._records.items import ItemDecoder, Items
from sketchpipe.schemas._records.keys import binary_key, document_key, without_envelope
from sketchpipe.schemas._records.npy import read_npy
from sketchpipe.schemas._records.paths import Path
from sketchpipe.schemas._records.protobuf import ProtobufReader
from sketchpipe.schemas._records.reports import (
    CONTENT_TYPE,
    ReportDecoder,
    Reports,
    tracked_refusal,
)
from sketchpipe.schemas._records.rows import MAX_MAGNITUDE, RowDecoder, Rows, text_row
from sketchpipe.schemas._records.salvage import Salvager
from sketchpipe.schemas._records.scalars import (
    MAX_NUMBER_LENGTH,
    as_number,
    escaped,
    is_number,
    joined,
    label,
)
from sketchpipe.schemas._records.score_body import Body, decode_rows
from sketchpipe.schemas._records.where import Filter

__all__ = [
    "CONTENT_TYPE",
    "MAX_MAGNITUDE",
    "MAX_NUMBER_LENGTH",
    "MEAN",
    "NO_HINTS",
    "OWN_FIELDS",
    "Body",
    "Documents",
    "FieldPicker",
    "Filter",
    "Hints",
    "ItemDecoder",
    "Items",
    "Path",
    "ProtobufReader",
    "ReportDecoder",
    "Reports",
    "RowDecoder",
    "Rows",
    "Salvager",
    "as_number",
    "avro_time_unit",
    "binary_key",
    "connect_hints",
    "decode_rows",
    "decoded_row",
    "document_key",
    "escaped",
    "in_payload",
    "is_encoded",
    "is_number",
    "joined",
    "label",
    "not_finite",
    "parser",
    "protobuf",
    "protobuf_files",
    "read_npy",
    "text_row",
    "tracked_refusal",
    "without_envelope",
]
