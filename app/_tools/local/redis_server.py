"""A Redis server that keeps what it is told: append-only file on, no eviction."""

import socket
from collections.abc import Sequence
from pathlib import Path

from sketchpipe.app._tools.local.process import HOST, Server, free_port, require_free
from sketchpipe.app._tools.local.redis_program import find_redis
from sketchpipe.schemas.errors import UnavailableError

_START_TIMEOUT_S = 60


class RedisServer(Server):
    """`start()` returns once the data is loaded, and can follow `stop()` or `kill()`.

    `args` go to the server after ours, as in `("--requirepass", "secret")`.
    """

    def __init__(
        self, data_dir: Path | str, port: int | None = None, args: Sequence[str] = ()
    ) -> None:
        self.data_dir = Path(data_dir).absolute()
        super().__init__("Redis", self.data_dir / "redis.log")
        self.port = port or free_port()
        self.args = tuple(args)
        self.address = f"{HOST}:{self.port}"
        self.url = f"redis://{self.address}/0"

    def _launch(self) -> None:
        require_free(self.name, self.port)
        program = find_redis(self.data_dir)
        self.spawn(
            [
                program,
                *("--bind", HOST, "--port", str(self.port), "--dir", str(self.data_dir)),
                *("--appendonly", "yes", "--save", "", "--maxmemory-policy", "noeviction"),
                # Floats do not compress, and trying can take a third of the server's time.
                *("--rdbcompression", "no"),
                *self.args,
            ]
        )
        try:
            self.wait_until(self._serves, _START_TIMEOUT_S)
        except UnavailableError as error:
            if "RDB format version" not in str(error):
                raise
            raise UnavailableError(
                f"{program} cannot read {self.data_dir}, which a later Redis wrote: "
                "put that version first on the PATH, or use another folder"
            ) from None

    def _serves(self) -> bool:
        try:
            with socket.create_connection((HOST, self.port), timeout=1) as connection:
                connection.sendall(b"PING\r\n")
                return connection.recv(64).startswith((b"+PONG", b"-NOAUTH"))
        except OSError:
            return False
