"""The OAuth token that all Kafka clients of a process share, and when it is renewed.

A token is renewed when a client asks for one after half its life. If that fails, the old token is
used until it expires. Sources are called on a separate thread, so one that hangs blocks no client
for long.
"""

import logging
import os
import threading
import time

from sketchpipe.app._kafka.token_sources import TIMEOUT_S, Endpoint, Provider, Source, Token
from sketchpipe.schemas._settings import OAUTH_SETTINGS
from sketchpipe.schemas.config import KafkaConfig
from sketchpipe.schemas.errors import UnavailableError

_log = logging.getLogger("sketchpipe")
_RETRY_S = 1.0
# A thread cannot be ended, so only this many may hang in a source at once.
_MAX_FETCHES = 4


class Tokens:
    """Any thread may call the methods."""

    def __init__(self, source: Source) -> None:
        self.problem: str | None = None
        """Why the last attempt to get a token failed."""
        self._source = source
        self._changed = threading.Condition()
        self._token: Token | None = None
        self._renew_at = 0.0
        self._answer_by = 0.0
        """Until when the latest fetch is waited for. 0 once it has ended."""
        self._fetches = 0

    def get(self) -> Token:
        """A token that has not expired. Raises UnavailableError, which names the source."""
        with self._changed:
            now = time.time()
            if now >= max(self._renew_at, self._answer_by) and self._fetches < _MAX_FETCHES:
                self._fetches += 1
                self._answer_by = now + TIMEOUT_S
                threading.Thread(target=self._fetch, daemon=True).start()
            left = self._token.expires - now if self._token else 0
            wait_s = min(self._answer_by - now, left / 2 if left > 0 else TIMEOUT_S)
            ended = self._changed.wait_for(lambda: not self._answer_by, wait_s)
            if self._token and self._token.expires > time.time():
                return self._token
            if not ended:
                self._fail(f"{self._source.name} does not answer in time")
            raise UnavailableError(self.problem or f"{self._source.name} gave no lasting token")

    def _fetch(self) -> None:
        token, problem = None, f"{self._source.name} failed"
        try:
            token = self._source.fetch()
        except UnavailableError as error:
            problem = str(error)
        finally:
            with self._changed:
                now = time.time()
                if token:
                    if self.problem and self._token:
                        _log.info("%s gives tokens again", self._source.name)
                    self._token, self.problem = token, None
                    self._renew_at = (now + token.expires) / 2
                else:
                    self._fail(problem)
                    self._renew_at = max(self._renew_at, now + _RETRY_S)
                self._fetches -= 1
                self._answer_by = 0
                self._changed.notify_all()

    def _fail(self, problem: str) -> None:
        # The first token is fetched for a caller, who reports the failure.
        if self._token and problem != self.problem:
            _log.warning("cannot renew the token for Kafka: %s", problem)
        self.problem = problem


_shared: dict[tuple[object, ...], Tokens] = {}


def tokens_for(kafka: KafkaConfig) -> Tokens:
    # A forked child starts afresh: the parent's lock may be held, and its threads are gone.
    settings = (getattr(kafka, name) for name in OAUTH_SETTINGS)
    key = (os.getpid(), repr(kafka.oauth_provider_arguments), *settings)
    if key not in _shared:
        source = Provider(kafka) if kafka.oauth_provider else Endpoint(kafka)
        _shared.setdefault(key, Tokens(source))
    return _shared[key]


def extensions(kafka: KafkaConfig) -> dict[str, str]:
    pairs = kafka.oauth_extensions.split(",") if kafka.oauth_extensions else []
    return dict(pair.strip().split("=", 1) for pair in pairs)
