"""A commented config for a topic, proven on its sample."""

import re
import textwrap
import tomllib
from typing import Any, NamedTuple

from sketchpipe.app._kafka.registry import Registry
from sketchpipe.app._tools.survey.fields import Proposal
from sketchpipe.app._tools.survey.guess import guess_format, guess_streams
from sketchpipe.app._tools.survey.sample import Sample
from sketchpipe.app._tools.survey.trial import Patient, Trial, run_trial
from sketchpipe.schemas.config import Config, parse_config
from sketchpipe.schemas.errors import ConfigError

_MIN_SHARE = 0.8
_SECURITY = ("security_protocol", "sasl_mechanism", "ssl_ca_file", "ssl_cert_file", "ssl_key_file")
_ALGORITHMS = {"rows": "lean-fd", "items": "space-saving"}
_PURPOSES = {"rows": "The principal directions of the rows", "items": "The most frequent items"}
_COMMENTS = {
    "key_format": "Keys carry the id of a schema too.",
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


def draft(config: Config, topic: str, sample: Sample, format: str | None = None) -> Draft:
    """Raises ConfigError if no guess counts most of the sample."""
    records = [record for run in sample for record in run if record.value is not None]
    if not records:
        raise ConfigError(f"topic {topic} has no records to look at: produce a few first")
    format = format or guess_format(records)
    if format in ("avro", "json-schema") and not config.schema_registry_url:
        raise ConfigError(
            f"topic {topic} seems to hold {format} from a schema registry: give its address "
            "with --schema-registry-url"
        )
    schemas = Patient(Registry(config)) if config.schema_registry_url else None
    proposals = guess_streams(records, format, config.limits, schemas)
    base = re.sub(r"^[._-]+", "", topic)[:90] or "stream"
    text, trials = _head(config, topic), {}
    failure = "no field that nearly all records have holds text or numbers"
    for proposal in proposals:
        name = base.replace(".", "-") + (f"-{proposal.kind}" if len(proposals) > 1 else "")
        table = _table(name, topic, proposal)
        # It is the very text that is tried, so what is written is what worked.
        stream = parse_config(tomllib.loads(text + table)).streams[name]
        trial = run_trial(stream, config.limits, sample, schemas)
        if trial.share >= _MIN_SHARE:
            text, trials[name] = text + table, trial
        else:
            failure = f"{trial.rejected} of {len(records)} would be dead-lettered: {trial.reason}"
    if not trials:
        raise ConfigError(f"found no way to count topic {topic} as {format}: {failure}")
    return Draft(text, trials)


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
        lines += [
            "# A login comes from SKETCHPIPE_SCHEMA_REGISTRY_USERNAME and _PASSWORD.",
            _setting("schema_registry_url", config.schema_registry_url),
        ]
        if config.schema_registry_ca_file:
            lines.append(_setting("schema_registry_ca_file", config.schema_registry_ca_file))
    if config.kafka.security_protocol != "PLAINTEXT":
        lines += [
            "",
            "# Secrets are left out: set SKETCHPIPE_KAFKA_USERNAME and SKETCHPIPE_KAFKA_PASSWORD,",
            "# or ssl_key_password, if Kafka needs them.",
            "[kafka]",
        ]
        lines += [_setting(n, value) for n in _SECURITY if (value := getattr(config.kafka, n))]
    return "\n".join(lines) + "\n"


def _table(name: str, topic: str, proposal: Proposal) -> str:
    lines = [
        "",
        f"# {_PURPOSES[proposal.kind]}, for each key.",
        f"[streams.{name}]",
        _setting("topic", topic),
        _setting("algorithm", _ALGORITHMS[proposal.kind]),
    ]
    for settings, prefix in ((proposal.settings, ""), (proposal.options, "# ")):
        for setting, value in settings.items():
            lines += [f"# {_COMMENTS[setting]}"] if setting in _COMMENTS else []
            lines.append(textwrap.indent(_setting(setting, value), prefix))
    return "\n".join(lines) + "\n"


def _setting(name: str, value: Any) -> str:
    if isinstance(value, str):
        return f"{name} = {_string(value)}"
    if len(line := f"{name} = [{', '.join(map(_string, value))}]") <= 100:
        return line
    return "\n".join([f"{name} = [", *(f"    {_string(entry)}," for entry in value), "]"])


def _string(text: str) -> str:
    """A field's name comes from a record, and must stay inside its quotes."""
    escaped = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08X}" for c in text)
    return f'"{"".join(escaped)}"'
