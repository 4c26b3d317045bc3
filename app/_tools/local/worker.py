"""`sketchpipe worker` as a child process."""

import http.client
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from sketchpipe.app._tools.local.process import HOST, Server, free_port


class WorkerProcess(Server):
    """`start()` returns at once: follow it with `wait_ready()`.

    `env` is laid over this process's environment. `http` is HOST:PORT, a free port by default.
    """

    def __init__(
        self,
        config_path: Path | str | None,
        env: Mapping[str, str],
        log_path: Path | str,
        http: str | None = None,
    ) -> None:
        super().__init__("the worker", log_path)
        self.config_path = config_path
        self.env = dict(env)
        self.address = http or f"{HOST}:{free_port()}"
        self.url = f"http://{self.address}"

    def wait_ready(self, timeout_s: float = 90) -> Self:
        self.wait_until(self._ready, timeout_s)
        return self

    def _launch(self) -> None:
        config = [] if self.config_path is None else ["-c", str(self.config_path)]
        # -P: a user's own redis.py or click.py in the current folder must not be imported.
        program = [sys.executable, "-P", "-m", "sketchpipe.app._cli"]
        self.spawn(
            [*program, "worker", *config, "--http", self.address],
            env={**os.environ, "PYTHONUNBUFFERED": "1", **self.env},
        )

    def _ready(self) -> bool:
        connection = http.client.HTTPConnection(self.address, timeout=5)
        try:
            connection.request("GET", "/readyz")
            return connection.getresponse().status == 200
        except (OSError, http.client.HTTPException):
            return False
        finally:
            connection.close()
