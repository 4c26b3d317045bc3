"""One test's own pipeline on the shared servers, and ways to run and watch our commands."""

import contextlib
import http.client
import json
import os
import subprocess
import sys
import tomllib
import uuid

import psutil

from sketchpipe.app._tools.local import WorkerProcess

SKETCHPIPE = [sys.executable, "-m", "sketchpipe.app._cli"]


class Pipeline:
    """A config with a name of its own, so its topics, group and Redis keys are its own too."""

    def __init__(self, folder, toml_text, brokers, redis_url):
        given = tomllib.loads(toml_text)
        defaults = {
            "name": f"test-{uuid.uuid4().hex[:10]}",
            "checkpoint_interval": "200ms",
            "snapshot_interval": "300ms",
        }
        head = "".join(
            f'{key} = "{value}"\n' for key, value in defaults.items() if key not in given
        )
        self.name = given.get("name", defaults["name"])
        self.folder = folder
        self.brokers = brokers
        self.redis_url = redis_url
        self.config_path = folder / "sketchpipe.toml"
        self.config_path.write_text(head + toml_text)
        self.env = {
            "SKETCHPIPE_CONFIG": str(self.config_path),
            "SKETCHPIPE_BROKERS": brokers,
            "SKETCHPIPE_REDIS_URL": redis_url,
        }
        self.workers = []
        self._exits = contextlib.ExitStack()

    @property
    def config(self):
        from sketchpipe.app._settings import load_config

        return load_config(self.config_path, env=self.env)

    def start_worker(self, wait=True):
        """Start one more worker. `env`, `cli`, `client` and `get` then point at it."""
        log_path = self.folder / f"worker-{len(self.workers)}.log"
        worker = WorkerProcess(self.config_path, self.env, log_path)
        self.workers.append(self._exits.enter_context(worker))
        self.env["SKETCHPIPE_URL"] = worker.url
        return worker.wait_ready() if wait else worker

    def cli(self, *args, input=None):
        return subprocess.run(
            [*SKETCHPIPE, *map(str, args)],
            input=input or "",
            env={**os.environ, **self.env},
            cwd=self.folder,
            capture_output=True,
            text=True,
            timeout=120,
        )

    def client(self):
        """A new client, closed at teardown."""
        from sketchpipe.app.client import Client

        return self._exits.enter_context(Client(self.config))

    def get(self, path):
        """The status and the parsed JSON; the bytes, if the answer is not JSON."""
        connection = http.client.HTTPConnection(self.workers[-1].address, timeout=30)
        with contextlib.closing(connection):
            connection.request("GET", path)
            response = connection.getresponse()
            body = response.read()
        is_json = "json" in response.getheader("content-type", "")
        return response.status, json.loads(body) if is_json else body

    def close(self):
        self._exits.close()


def marked_env(**extra):
    """An environment that every descendant inherits, and `survivors` can find them by."""
    return {**os.environ, "TEST_PROCESS_MARK": uuid.uuid4().hex, **extra}


def survivors(env):
    """The live processes that descend from one started with `env`, orphans included."""
    mark = env["TEST_PROCESS_MARK"]
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            is_new = process.create_time() >= psutil.Process().create_time()
            if is_new and process.environ().get("TEST_PROCESS_MARK") == mark:
                found.append(process)
    return found
