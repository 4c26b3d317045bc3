"""Reading the values of records."""

from sketchpipe.schemas._records.documents import Documents, parser
from sketchpipe.schemas._records.fields import OWN_FIELDS, FieldPicker, key_text
from sketchpipe.schemas._records.items import ItemDecoder, Items
from sketchpipe.schemas._records.npy import read_npy
from sketchpipe.schemas._records.reports import (
    CONTENT_TYPE,
    ReportDecoder,
    Reports,
    tracked_refusal,
)
from sketchpipe.schemas._records.rows import MAX_MAGNITUDE, RowDecoder, Rows, text_row
from sketchpipe.schemas._records.salvage import Salvager
from sketchpipe.schemas._records.score_body import Body, decode_rows

__all__ = [
    "CONTENT_TYPE",
    "MAX_MAGNITUDE",
    "OWN_FIELDS",
    "Body",
    "Documents",
    "FieldPicker",
    "ItemDecoder",
    "Items",
    "ReportDecoder",
    "Reports",
    "RowDecoder",
    "Rows",
    "Salvager",
    "decode_rows",
    "key_text",
    "parser",
    "read_npy",
    "text_row",
    "tracked_refusal",
]
