"""Errors that name their cause in one line, fit to show to a user."""


class SketchpipeError(Exception):
    """Base of the pipeline's errors. `status` is the HTTP status that fits."""

    status = 500


class ConfigError(SketchpipeError, ValueError):
    """A setting is unknown, malformed or at odds with stored state."""

    status = 400


class RecordError(SketchpipeError, ValueError):
    """A record, a snapshot or a line of a file cannot be read."""

    status = 400


class QueryError(SketchpipeError, ValueError):
    """A query is malformed or past a limit."""

    status = 400


class UnauthorizedError(SketchpipeError):
    """The API's token is missing or wrong."""

    status = 401


class NotFoundError(SketchpipeError, LookupError):
    """No such stream, or no key matches."""

    status = 404


class ConflictError(SketchpipeError):
    """The chosen shards cannot be merged, or stored state is not what was expected."""

    status = 409


class DamagedError(SketchpipeError):
    """Stored state fails its checks."""

    status = 500


class DeliveryError(SketchpipeError):
    """Kafka did not acknowledge a record."""

    status = 502


class UnavailableError(SketchpipeError, ConnectionError):
    """Kafka, Redis or the API cannot be reached, or refuses to serve."""

    status = 503
