"""Reading the values of records."""

from sketchpipe.schemas._records.documents import Documents, parser
from sketchpipe.schemas._records.fields import FieldPicker, key_text
from sketchpipe.schemas._records.items import ItemDecoder, Items
from sketchpipe.schemas._records.reports import (
    CONTENT_TYPE,
    ReportDecoder,
    Reports,
    tracked_refusal,
)
from sketchpipe.schemas._records.rows import RowDecoder, Rows
from sketchpipe.schemas._records.score_body import Body, decode_rows

__all__ = [
    "CONTENT_TYPE",
    "Body",
    "Documents",
    "FieldPicker",
    "ItemDecoder",
    "Items",
    "ReportDecoder",
    "Reports",
    "RowDecoder",
    "Rows",
    "decode_rows",
    "key_text",
    "parser",
    "tracked_refusal",
]
