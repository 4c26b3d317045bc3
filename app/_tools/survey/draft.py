"""A commented config for a topic, proven on its sample."""

import re
import textwrap
import tomllib
from typing import Any, NamedTuple

from msgspec.structs import replace

from sketchpipe.app._kafka.registry import Registry
from sketchpipe.app._tools.survey.fields import Proposal
from sketchpipe.app._tools.survey.guess import framed_format, guess_format, guess_streams
from sketchpipe.app._tools.survey.sample import Sample
from sketchpipe.app._tools.survey.trial import MIN_SHARE, BlockingSchemas, Trial, run_trial
from sketchpipe.schemas._settings.stream import SCHEMA_FORMATS
from sketchpipe.schemas.config import Config, parse_config
from sketchpipe.schemas.errors import ConfigError

# Fewer records say little about how often a key comes again.
_MIN_FOR_KEYS = 100
_SECURITY = (
    *("security_protocol", "sasl_mechanism", "ssl_ca_file", "ssl_cert_file", "ssl_key_file"),
    *("oauth_token_url", "oauth_client_id", "oauth_scope", "oauth_audience", "oauth_ca_file"),
    *("oauth_extensions", "oauth_provider"),
)
_REGISTRY = tuple(f"schema_registry_{name}" for name in ("url", "ca_file", "cert_file", "key_file"))
_ALGORITHMS = {"rows": "lean-fd", "items": "space-saving"}
_PURPOSES = {"rows": "The principal directions of the rows", "items": "The most frequent items"}
_COMMENTS = {
    "key_format": "How the Kafka key is written.",
    "where": "Only these records count.",
    "center": "Take the mean off the rows, as PCA does.",
    "standardize": "Give each column the same weight, whatever its unit.",
    "fill": "Some records lack these columns. Without this, they would be dead-lettered.",
    "coarsen": "With `window`: old windows merge into longer ones, which saves memory.",
    "time_format": "With `time_field`: these numbers are not epoch times.",
    "key_field": "One sketch for each value of this field, in place of the Kafka key.",
    "row_field": "Where the numbers of a row are.",
    "item_field": "What is counted.",
    "weight_field": "Sum this field in place of counting records.",
    "window": "One sketch for each span of time, so that queries can take --since.",
    "time_field": "With `window`: the time of a record, in place of Kafka's timestamp.",
}


class Draft(NamedTuple):
    text: str
    trials: dict[str, Trial]
    notes: list[str]
    """What the user must know, beyond the file."""


def draft(
    config: Config, topic: str, sample: Sample, format: str | None = None, **decoding: str
) -> Draft:
    """Raises ConfigError if no guess counts most of the sample.

    `decoding` has further settings that the format needs.
    """
    records = [record for run in sample for record in run if record.value is not None]
    if not records:
        raise ConfigError(f"topic {topic} has no records to look at: produce a few first")
    has_registry = bool(config.schema_registry_url)
    schemas = (
        BlockingSchemas(Registry(replace(config, streams={}))) if has_registry or decoding else None
    )
    if format is None:
        format = guess_format(records)
        if schemas and format in SCHEMA_FORMATS:
            format = framed_format(records, schemas) or format
    if format in SCHEMA_FORMATS and not schemas:
        raise ConfigError(
            f"topic {topic} seems to hold records with a schema in a registry: give its address "
            "with --schema-registry-url. For Protobuf with no registry, give "
            "--protobuf-descriptor and --protobuf-message"
        )
    given = {"format": format, **decoding}
    proposals = guess_streams(records, given, config.limits, schemas, has_registry)
    base = re.sub(r"^[._-]+", "", topic)[:90] or "stream"
    text, trials = _head(config, topic), {}
    failure = "no field that nearly all records have holds text or numbers"
    for proposal in proposals:
        name = base.replace(".", "-") + (f"-{proposal.kind}" if len(proposals) > 1 else "")
        table = _table(name, topic, proposal)
        # The text itself is parsed and tried, so the file is known to work. The top of the file may
        # not be valid alone, since it leaves out secrets.
        written = tomllib.loads(text + table)
        stream = parse_config({n: written[n] for n in ("name", "streams")}).streams[name]
        trial = run_trial(stream, config.limits, sample, schemas)
        # A change log's newest records may all be updates.
        if trial.share >= MIN_SHARE or (trial.filtered and not trial.rejected):
            text, trials[name] = text + table, trial
        else:
            failure = f"{trial.rejected} of {len(records)} would be dead-lettered: {trial.reason}"
    if not trials:
        raise ConfigError(f"found no way to count topic {topic} as {format}: {failure}")
    notes = [proposal.note for proposal in proposals if proposal.note]
    notes += [doubt for trial in trials.values() for doubt in trial.doubts]
    if any(t.counted >= _MIN_FOR_KEYS and t.keys > 0.95 * t.counted for t in trials.values()):
        notes.append(
            "Nearly every sampled record has a key of its own, and each key gets a sketch. If keys "
            "do not come again, as with the ids of orders, set key_field to a field that does."
        )
    return Draft(text, trials, list(dict.fromkeys(notes)))


def _head(config: Config, topic: str) -> str:
    lines = [
        f"# Guessed from a sample of topic {topic}. After an edit, run `sketchpipe check`.",
        "",
        "# The consumer group, and the prefix of the topics and Redis keys that sketchpipe makes.",
        _setting("name", config.name),
        _setting("brokers", config.brokers),
        "# Or SKETCHPIPE_REDIS_URL.",
        "# " + _setting("redis_url", Config().redis_url),
    ]
    if config.schema_registry_url:
        lines.append(
            "# A login comes from SKETCHPIPE_SCHEMA_REGISTRY_USERNAME and _PASSWORD, or _TOKEN."
        )
        if config.schema_registry_key_password:
            lines.append("# schema_registry_key_password is left out: set it again.")
        lines += [_setting(n, value) for n in _REGISTRY if (value := getattr(config, n))]
    if config.kafka.security_protocol != "PLAINTEXT":
        login = "SKETCHPIPE_KAFKA_USERNAME and SKETCHPIPE_KAFKA_PASSWORD"
        if config.kafka.sasl_mechanism == "OAUTHBEARER":
            login = "SKETCHPIPE_KAFKA_CLIENT_SECRET or oauth_provider_arguments"
        lines += [
            "",
            f"# Secrets are left out: set {login},",
            "# or ssl_key_password, if Kafka needs them.",
            "[kafka]",
        ]
        lines += [_setting(n, value) for n in _SECURITY if (value := getattr(config.kafka, n))]
    return "\n".join(lines) + "\n"


def _table(name: str, topic: str, proposal: Proposal) -> str:
    algorithm = "covariance" if "standardize" in proposal.settings else _ALGORITHMS[proposal.kind]
    lines = [
        "",
        f"# {_PURPOSES[proposal.kind]}, for each key.",
        *textwrap.wrap(proposal.note or "", 100, initial_indent="# ", subsequent_indent="# "),
        f"[streams.{name}]",
        _setting("topic", topic),
        _setting("algorithm", algorithm),
    ]
    for settings, prefix in ((proposal.settings, ""), (proposal.options, "# ")):
        for setting, value in settings.items():
            lines += [f"# {_COMMENTS[setting]}"] if setting in _COMMENTS else []
            lines.append(textwrap.indent(_setting(setting, value), prefix))
    if "window" in proposal.settings | proposal.options:
        lines += [
            "# With `window`: judge each key against its own past, and alert when it changes.",
            '# monitor = { baseline = "7d" }',
        ]
    return "\n".join(lines) + "\n"


def _setting(name: str, value: Any) -> str:
    if len(line := f"{name} = {_value(value)}") <= 100 or not isinstance(value, list):
        return line
    return "\n".join([f"{name} = [", *(f"    {_value(entry)}," for entry in value), "]"])


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_string(name)} = {_value(v)}' for name, v in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return str(value).lower() if isinstance(value, bool) else _string(value)


def _string(text: str) -> str:
    """A field's name comes from a record, and must stay inside its quotes."""
    escaped = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08X}" for c in text)
    return f'"{"".join(escaped)}"'
