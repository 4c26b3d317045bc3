"""Random state that can be saved, and that stays unbiased when sketches share a seed.

The generator's whole state is a 16-byte key. Each change draws from a generator made from the key,
and replaces the key by its hash. A merge draws from the hash of all the keys, which none of the
inputs has used. Each algorithm uses that draw to make the merge unbiased, even if its inputs drew
the same numbers. So sketches with the same seed, and even copies, may merge.
"""

import secrets
from collections.abc import Sequence
from hashlib import blake2b
from typing import Any, Self

import numpy as np

from sketchpipe.operators._base.row_sketch import RowSketch
from sketchpipe.operators._shared.checks import seed_number
from sketchpipe.operators._shared.codec import Fields, damaged

_KEY_BYTES = 16


class Randomised(RowSketch):
    """A sketch of rows that draws random numbers. Without a `seed` they differ on every run."""

    options = frozenset({"seed"})
    _free_settings = frozenset({"seed"})

    def __init__(self, size: int, *, seed: int | None = None, **settings: Any) -> None:
        super().__init__(size, **settings)
        self._seed = seed_number(seed)
        self._key = secrets.token_bytes(_KEY_BYTES) if seed is None else self._key_for(b"create")

    def _salt(self, salt: bytes) -> None:
        # Derived from the seed and not from the key, which is random if there is no seed. So every
        # worker starts a given shard with the same key.
        self._key = self._key_for(b"spawn" + salt)

    def _key_for(self, purpose: bytes) -> bytes:
        return _hashed(f"{self._seed} ".encode() + purpose)

    def _next_generator(self) -> np.random.Generator:
        """A generator for one change to a draft."""
        key, self._key = self._key, _hashed(b"next" + self._key)
        return np.random.default_rng(int.from_bytes(key, "little"))

    def _absorb(self, others: Sequence[Self]) -> None:
        self._key = _hashed(b"".join([b"merge", self._key, *(other._key for other in others)]))
        super()._absorb(others)

    def _dump(self) -> dict[str, object]:
        return {**super()._dump(), "generator": self._key}

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        self._key = fields.take("generator", bytes)
        if len(self._key) != _KEY_BYTES:
            raise damaged(f"generator is not {_KEY_BYTES} bytes long")


def _hashed(data: bytes) -> bytes:
    return blake2b(data, digest_size=_KEY_BYTES).digest()
