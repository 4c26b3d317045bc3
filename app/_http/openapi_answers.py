"""The JSON Schemas of the routes' answers, for the OpenAPI description.

They allow further fields, so that a generated client outlives an upgrade. The tests allow none.
"""

from typing import Any, Literal, get_type_hints

import msgspec

from sketchpipe.operators import ItemEstimate, Scores
from sketchpipe.operators._analysis.drift import ColumnChange, ItemChange
from sketchpipe.operators._analysis.verdict import LEVEL, Aspect
from sketchpipe.schemas._settings.stream import Format
from sketchpipe.schemas.alerts import Alert
from sketchpipe.schemas.anomalies import Anomaly
from sketchpipe.schemas.queries import Query

Schema = dict[str, Any]
Fields = dict[str, Schema]

_PLACE = "#/components/schemas/{name}"


def ref(name: str) -> Schema:
    return {"$ref": _PLACE.format(name=name)}


def _of(kind: Any, description: str = "") -> Schema:
    return msgspec.json.schema(kind) | ({"description": description} if description else {})


def _object(always: Fields, sometimes: Fields | None = None) -> Schema:
    return {"type": "object", "properties": always | (sometimes or {}), "required": list(always)}


def _list(entry: Schema) -> Schema:
    return {"type": "array", "items": entry}


def _fields(named_tuple: type) -> Fields:
    return {name: _of(kind) for name, kind in get_type_hints(named_tuple).items()}


def _all(kind: Any, *names: str) -> Fields:
    return dict.fromkeys(names, _of(kind))


_TIME = {"type": "string", "format": "date-time"}
_TIME_OR_NULL = {"type": ["string", "null"], "format": "date-time"}
_P_VALUE = {
    "type": "number",
    "minimum": 0,
    "maximum": 1,
    "description": "The chance of so large a difference between draws from one source.",
}
_ASPECT = _of(Literal["mean", "spread", "shape", "shares"])
_KIND = _of(Literal["rows", "items"])
_GUARANTEE = _of(Literal["certain", "probable", "none"], "How surely `error_bound` holds.")
_WARNINGS = {"warnings": _of(list[str], "Anything that qualifies the answer.")}
_FRESHNESS = {
    "as_of": _TIME_OR_NULL,
    "age_seconds": _of(float | None),
    "lag": _of(int, "Offsets that are not yet in the answer, over the whole stream."),
    "skipped": _of(int, "Offsets that Kafka deleted before they were read."),
    "dead_letter_share": _of(float),
    **_WARNINGS,
}
_TOTALS = {
    "count": _of(int, "Rows or items seen. Exact."),
    "total_weight": _of(float, "The sum of the rows' squared norms, or of the items' weights."),
    "error_bound": _of(float | None, "Null if the algorithm has no bound."),
}
_MERGED = _all(int, "keys", "shards")
_RANGE = {"windows": _of(int), "since": _TIME, "until": _TIME}
_VERDICT = {
    "drifted": _of(bool, f"Whether `p_value` is at most {LEVEL}."),
    "moved": _list(_ASPECT),
}


def _stream() -> Schema:
    counters = "records", "count", "dead_letters", "tombstones", "filtered", "anomalies"
    partition = {
        **_all(int, "partition", "lag"),
        **_all(int | None, "offset", "end"),
        "problem": _of(str | None),
    }
    return _object(
        {
            **_all(str, "name", "topic", "algorithm"),
            "kind": _KIND,
            "settings": _of(dict[str, Any], "The sketch's own settings."),
            "format": _of(Format),
            "dim": _of(int | None),
            "columns": _of(list[str] | None),
            "fields": _of(dict[str, str | list[str]], "The settings that name fields."),
            **dict.fromkeys(("window", "retention"), _of(float | None, "In seconds.")),
            "monitor": _of(bool),
            "stream_time": _TIME_OR_NULL,
            **_all(int, *counters),
            **_FRESHNESS,
            "dead_letter_warning": _of(str | None),
            "partitions": _list(_object(partition)),
        }
    )


def _summaries() -> Fields:
    always = {
        **_all(str, "stream", "algorithm"),
        "size": _of(int),
        **_MERGED,
        **_TOTALS,
        "guarantee": _GUARANTEE,
        **_FRESHNESS,
    }
    tracking = {
        "protocol": _of(str),
        **_all(int, "sites", "active_sites"),
        **_all(float, "epsilon", "unreported_weight"),
    }
    sometimes = _RANGE | {"failure_probability": _of(float), "tracking": ref("Tracking")}
    rows = always | {
        "kind": _of(Literal["rows"]),
        "dim": _of(int | None),
        **_all(bool, "center", "one_sided"),
        "scatter": _of(float, "The total that the ratios divide by."),
    }
    some_rows = sometimes | {
        **_all(float, "shift", "shifted_error_bound", "residual"),
        "standardize": _of(bool),
        "columns": _of(list[str]),
    }
    arrays = {
        **_all(list[float], "singular_values", "explained_variance_ratio", "mean"),
        "components": _of(list[list[float]], "Unit rows, strongest first."),
    }
    some_arrays = {
        "scale": _of(list[float], "With `standardize`, each column's standard deviation."),
        "samples": _list(_object({"row": _of(list[float]), "weight": _of(float)})),
    }
    estimates = _list(ref("ItemEstimate"))
    asked = {
        **dict.fromkeys(("lookups", "heavy_hitters"), estimates),
        "share": _of(float),
        "mode": _of(get_type_hints(Query)["mode"]),
    }
    scores = {
        "rank": _of(int),
        "residual": _of(float),
        "scores": _list(_object(_all(float, *Scores._fields))),
    }
    items = always | {"kind": _of(Literal["items"]), "items": estimates}
    return {
        "Tracking": _object(tracking),
        "ItemEstimate": _object(_fields(ItemEstimate)),
        "RowSummary": _object(rows | arrays, some_rows | some_arrays),
        "ItemSummary": _object(items, sometimes | asked),
        "Summary": {"oneOf": [ref("RowSummary"), ref("ItemSummary")]},
        "Score": _object(rows | scores, some_rows),
    }


def _comparisons() -> Fields:
    always = {
        "stream": _of(str),
        "guarantee": _GUARANTEE,
        **dict.fromkeys(("baseline", "current"), ref("Side")),
        "p_value": _P_VALUE,
        **_VERDICT,
        "aspects": _object({}, dict.fromkeys(_ASPECT["enum"], ref("Aspect"))),
        "change": _of(float, "How far the two sides' records differ, from 0 to 1."),
        **_all(float | None, "change_lower", "change_upper"),
        **_FRESHNESS,
    }
    rows = {
        "kind": _of(Literal["rows"]),
        "principal_angles": _of(list[float], "In degrees, smallest first."),
        "angle_error": _of(float | None),
        "mean_shift": _of(float, "The distance between the two means."),
        "scale_change": _of(float | None, "The standard deviation, current over baseline."),
        "columns": _list(_object(_fields(ColumnChange), {"name": _of(str)})),
    }
    items = {
        "kind": _of(Literal["items"]),
        **dict.fromkeys(("rose", "fell"), _list(ref("ItemChange"))),
    }
    point = {
        **dict.fromkeys(("since", "until"), _TIME),
        **_TOTALS,
        "p_value": _P_VALUE | {"type": ["number", "null"]},
        **_VERDICT,
        **_all(float | None, "mean_shift", "scale_change", "change", "change_lower"),
        **_all(float | None, "change_from_first", "change_from_first_lower"),
    }
    timeline = {"stream": _of(str), "kind": _KIND, "points": _list(_object(point))}
    return {
        "Side": _object(_TOTALS | _MERGED, _RANGE),
        "Aspect": _object(_fields(Aspect)),
        "ItemChange": _object(_fields(ItemChange)),
        "RowDrift": _object(always | rows),
        "ItemDrift": _object(always | items),
        "Drift": {"oneOf": [ref("RowDrift"), ref("ItemDrift")]},
        "Timeline": _object(timeline | _FRESHNESS),
    }


def _findings() -> Fields:
    (anomaly, alert), records = msgspec.json.schema_components(
        [Anomaly, Alert], ref_template=_PLACE
    )
    key = {
        "key": _of(str),
        "p_value": _P_VALUE,
        "drifted": _of(bool, "Whether the key's alert is firing."),
        "since": _TIME_OR_NULL,
        "until": _TIME,
        "count": _of(int),
        "moved": _list(_ASPECT),
        "score": _of(float),
        "learning": _of(bool),
    }
    stream = {"stream": _of(str)}
    changes = {"keys": _list(_object(key)), "firing": _of(int), "judged_until": _TIME_OR_NULL}
    return records | {
        "Anomalies": _object(stream | {"anomalies": _list(anomaly)} | _WARNINGS),
        "Alerts": _object(stream | {"alerts": _list(alert)} | _WARNINGS),
        "Changes": _object(stream | changes | _FRESHNESS),
    }


def schemas() -> Fields:
    keys = {"keys": _of(list[str]), "cursor": _of(str | None, "Of the next page, if any.")}
    by_count = {"counts": _of(list[int]), "since": _TIME_OR_NULL, "until": _TIME_OR_NULL}
    reasons = {"error": _of(str), "stopped": _of(list[str], "The partitions that have stopped.")}
    return {
        "Error": _object({"error": _of(str, "The cause, in one line.")}),
        "Health": _object({"status": _of(Literal["ok", "not ready"])}, reasons),
        "Freshness": _object(_FRESHNESS),
        "Stream": _stream(),
        "Streams": _object({"streams": _list(ref("Stream"))}),
        "Keys": _object(keys, by_count | _FRESHNESS),
        **_summaries(),
        **_comparisons(),
        **_findings(),
    }
