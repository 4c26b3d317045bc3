"""Child processes that never outlive their parent.

Each child leads its own session, so a terminal's Ctrl-C reaches only the parent, which can then
stop the worker before its servers. Beside each child runs a guard: a shell that reads a pipe from
the parent and kills the child's process group when the pipe closes. The kernel closes it however
the parent ends, SIGKILL included. Linux's PR_SET_PDEATHSIG would not serve macOS, and it fires
when the starting *thread* ends.
"""

import contextlib
import os
import random
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Self

from sketchpipe.schemas.errors import UnavailableError

HOST = "127.0.0.1"

_GUARD = 'read pid && { read _; kill -s KILL -- "-$pid"; }'
# The child reports its own id before it becomes the program, so it is never unguarded.
_LAUNCH = 'echo $$ >&0 && exec "$@" </dev/null'
_PORTS = range(15_000, 32_000)
_POLL_S = 0.05
_TAIL_LINES = 15
_TAIL_BYTES = 16_384


def free_port() -> int:
    """A port below the range of outgoing connections, which could otherwise take it first."""
    for port in random.SystemRandom().sample(_PORTS, 200):
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind((HOST, port))
            return port
    raise UnavailableError(f"found no free port from {_PORTS.start} to {_PORTS.stop - 1}")


def require_free(name: str, port: int, host: str = HOST) -> None:
    """Refuse a taken port, whose owner could otherwise answer our readiness check."""
    try:
        socket.create_server((host, port)).close()
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise UnavailableError(f"{name} cannot listen on {host}:{port}: {reason}") from None


class Process:
    """A program with a log, which can be started again after it has ended."""

    def __init__(self, name: str, log_path: Path | str) -> None:
        self.name = name
        self.log_path = Path(log_path)
        self._child: subprocess.Popen[bytes] | None = None
        self._guard: subprocess.Popen[bytes] | None = None
        self._log_start = 0

    @property
    def pid(self) -> int:
        return self._started().pid

    @property
    def running(self) -> bool:
        return self._child is not None and self.poll() is None

    def spawn(self, argv: Sequence[str], env: Mapping[str, str] | None = None) -> None:
        if self.running:
            raise RuntimeError(f"{self.name} is already running")
        self.log_path.parent.mkdir(parents=True, exist_ok=True)
        with self.log_path.open("ab") as log:
            self._log_start = log.tell()
            self._guard = subprocess.Popen(
                ["/bin/sh", "-c", _GUARD],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            self._child = subprocess.Popen(
                ["/bin/sh", "-c", _LAUNCH, "sh", *argv],
                stdin=self._guard.stdin,
                stdout=log,
                stderr=log,
                env=env,
                start_new_session=True,
            )

    def run(self, argv: Sequence[str], timeout_s: float) -> None:
        """Run a program to its end, and raise unless it succeeds."""
        try:
            self.spawn(argv)
            code = self.wait(timeout_s)
        finally:
            self.kill()
        if code is None:
            raise self.failure(f"did not finish in {timeout_s:g} s")
        if code != 0:
            raise self.failure(self.ending())

    def poll(self) -> int | None:
        """The exit code, or None while the program runs."""
        return self.wait(0)

    def wait(self, timeout_s: float | None = None) -> int | None:
        """The exit code, or None if the program still runs after `timeout_s`."""
        try:
            code = self._started().wait(timeout_s)
        except subprocess.TimeoutExpired:
            return None
        if self._guard is not None:
            # Trigger the guard now. It kills any grandchild, and later the id could be reused.
            self._guard.communicate()
            self._guard = None
        return code

    def wait_until(self, ready: Callable[[], bool], timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while self.running:
            if ready():
                return
            if time.monotonic() > deadline:
                raise self.failure(f"was not ready in {timeout_s:g} s")
            time.sleep(_POLL_S)
        raise self.failure(f"{self.ending()} before it was ready")

    def stop(self, timeout_s: float = 30) -> int | None:
        """Send SIGTERM, then SIGKILL after `timeout_s`. The exit code; None if never started."""
        if self.running:
            self._started().terminate()
            self.wait(timeout_s)
        return self.kill()

    def kill(self) -> int | None:
        """Send SIGKILL and wait. The exit code; None if never started."""
        if self._child is None:
            return None
        self._child.kill()
        return self.wait()

    def ending(self) -> str:
        code = self.poll()
        if code is not None and code < 0:
            return f"was ended by signal {-code} ({signal.strsignal(-code)})"
        return f"exited with code {code}"

    def log_text(self) -> str:
        try:
            return self.log_path.read_text(errors="replace")
        except FileNotFoundError:
            return ""

    def failure(self, what: str) -> UnavailableError:
        """An error that ends with the last lines that this run logged."""
        lines: list[str] = []
        with contextlib.suppress(OSError), self.log_path.open("rb") as log:
            log.seek(max(self._log_start, log.seek(0, os.SEEK_END) - _TAIL_BYTES))
            lines = log.read().decode(errors="replace").splitlines()
        # Java's stack frames would push the message out of the tail.
        lines = [line for line in lines if line.strip() and not line.startswith("\t")]
        tail = "".join(f"\n  {line[:300]}" for line in lines[-_TAIL_LINES:])
        return UnavailableError(f"{self.name} {what}" + (f"; its log ends:{tail}" if tail else ""))

    def _started(self) -> subprocess.Popen[bytes]:
        if self._child is None:
            raise RuntimeError(f"{self.name} has not been started")
        return self._child


class Server(Process):
    """A process that runs for the length of a `with` block."""

    def start(self) -> Self:
        """Start the server, unless it is running."""
        if self.running:
            return self
        try:
            self._launch()
        except BaseException:
            self.kill()
            raise
        return self

    def _launch(self) -> None:
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *exception: object) -> None:
        self.stop()
