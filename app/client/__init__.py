"""Send rows and items to a pipeline, query it, and follow its snapshots. Does not import Faust."""

from sketchpipe.app.client._async import AsyncClient
from sketchpipe.app.client._async_subscription import AsyncSubscription
from sketchpipe.app.client._client import Client
from sketchpipe.app.client._shards import Update
from sketchpipe.app.client._site import Site
from sketchpipe.app.client._subscription import Subscription
from sketchpipe.schemas.errors import (
    ConfigError,
    ConflictError,
    DeliveryError,
    NotFoundError,
    QueryError,
    RecordError,
    SketchpipeError,
    UnauthorizedError,
    UnavailableError,
)

__all__ = [
    "AsyncClient",
    "AsyncSubscription",
    "Client",
    "ConfigError",
    "ConflictError",
    "DeliveryError",
    "NotFoundError",
    "QueryError",
    "RecordError",
    "Site",
    "SketchpipeError",
    "Subscription",
    "UnauthorizedError",
    "UnavailableError",
    "Update",
]
