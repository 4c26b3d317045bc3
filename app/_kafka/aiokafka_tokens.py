"""OAuth tokens for aiokafka, which asks for one at each new connection.

It cannot log in again on an open one. The broker closes that when its session ends, and aiokafka
connects anew.
"""

import asyncio

from aiokafka.abc import AbstractTokenProvider

from sketchpipe.app._kafka.tokens import extensions, tokens_for
from sketchpipe.schemas.config import KafkaConfig


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, kafka: KafkaConfig) -> None:
        self._tokens, self._extensions = tokens_for(kafka), extensions(kafka)

    async def token(self) -> str:
        # UnavailableError is an OSError, which aiokafka takes for a failed connection and retries.
        return (await asyncio.to_thread(self._tokens.get)).value

    def extensions(self) -> dict[str, str]:
        return self._extensions
