"""Redis under Sentinel: a primary, a replica and sentinels, all on loopback."""

import contextlib
from pathlib import Path
from urllib.parse import quote

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from sketchpipe.app._tools.local import RedisServer
from sketchpipe.app._tools.local.redis_program import find_redis
from support.waiting import until

SERVICE = "sketches"
# A replica would otherwise wait five seconds for others to share its copy.
QUICK_SYNC = ("--repl-diskless-sync-delay", "0")
_NO_SUCH_USER = "cut-off"


def ask(server, *command, password=None):
    """One command, on a connection of its own."""
    options = {"password": password, "protocol": 2, "retry": Retry(NoBackoff(), 0)}
    with redis.Redis("127.0.0.1", server.port, decode_responses=True, **options) as client:
        return client.execute_command(*command)


def wait_for_copy(primary, replica, password=None):
    """Until the replica holds all that the primary holds now."""
    wanted = ask(primary, "INFO", password=password)["master_repl_offset"]

    def copied():
        with contextlib.suppress(redis.ConnectionError):
            info = ask(replica, "INFO", password=password)
            linked = info.get("master_link_status") == "up" and info["master_port"] == primary.port
            return linked and info["slave_repl_offset"] >= wanted

    until(copied, "the replica to catch up")


def cut_off(primary, replica, password=None):
    """Once the replica has caught up, keep every later write from it."""
    wait_for_copy(primary, replica, password)
    ask(replica, "CONFIG", "SET", "masteruser", _NO_SUCH_USER, "masterauth", "-", password=password)
    ask(primary, "CLIENT", "KILL", "TYPE", "replica", password=password)


def let_in(replica, password=None):
    """Undo `cut_off`."""
    ask(replica, "CONFIG", "SET", "masteruser", "", "masterauth", password or "", password=password)


class SentinelServer(RedisServer):
    def __init__(self, folder, lines):
        super().__init__(folder)
        self.data_dir.mkdir(parents=True)
        self._file = self.data_dir / "sentinel.conf"
        self._file.write_text("\n".join(["bind 127.0.0.1", f"port {self.port}", *lines, ""]))

    def _launch(self):
        self.spawn([find_redis(), str(self._file), "--sentinel", "--dir", str(self.data_dir)])
        self.wait_until(self._serves, 60)


class SentinelRig:
    """A context manager. `url` is for `redis_url`; `primary` and `replica` swap at each failover.

    To lose the last writes, call `stop_replicating()`, let some be written, and `fail_over()`.
    """

    def __init__(self, folder, sentinels=3, password=None, sentinel_password=None):
        self.password, self._sentinel_password = password, sentinel_password
        login = ("--requirepass", password, "--masterauth", password) if password else ()
        self._args = (*QUICK_SYNC, *login)
        self.primary = RedisServer(Path(folder) / "redis-0", args=self._args)
        self.replica = RedisServer(Path(folder) / "redis-1")
        lines = [
            f"sentinel monitor {SERVICE} 127.0.0.1 {self.primary.port} {sentinels // 2 + 1}",
            # Sentinels ping once a second. Much less than this, and they fail over unasked.
            f"sentinel down-after-milliseconds {SERVICE} 3000",
            f"sentinel failover-timeout {SERVICE} 3000",
            *([f'sentinel auth-pass {SERVICE} "{password}"'] if password else []),
            *([f'requirepass "{sentinel_password}"'] if sentinel_password else []),
        ]
        self.sentinels = [
            SentinelServer(Path(folder) / f"sentinel-{n}", lines) for n in range(sentinels)
        ]
        user = f":{quote(password, safe='')}@" if password else ""
        hosts = ",".join(sentinel.address for sentinel in self.sentinels)
        self.url = f"redis+sentinel://{user}{hosts}/{SERVICE}/0"
        if sentinel_password:
            self.url += f"?sentinel_password={quote(sentinel_password, safe='')}"
        self._cut_off = False

    def __enter__(self):
        with contextlib.ExitStack() as undo:
            undo.callback(self.__exit__)
            self.primary.start()
            self._start_replica()
            for sentinel in self.sentinels:
                sentinel.start()
            undo.pop_all()
        return self

    def __exit__(self, *_):
        for server in (*self.sentinels, self.replica, self.primary):
            server.kill()

    def stop_replicating(self):
        """Whatever is written from now on is lost at the next failover."""
        until(self._watched, "the sentinels to know each other and the replica")
        cut_off(self.primary, self.replica, self.password)
        self._cut_off = True

    def fail_over(self):
        """Kill the primary, wait for the sentinels to promote the replica, and restart the old
        primary as its replica."""
        until(self._watched, "the sentinels to know each other and the replica")
        if not self._cut_off:
            wait_for_copy(self.primary, self.replica, self.password)
        self.primary.kill()
        let_in(self.replica, self.password)
        self.primary, self.replica, self._cut_off = self.replica, self.primary, False
        until(self._agreed, "the sentinels to promote the replica")
        self._start_replica()

    def _start_replica(self):
        self.replica.args = (*self._args, "--replicaof", "127.0.0.1", str(self.primary.port))
        self.replica.start()
        wait_for_copy(self.primary, self.replica, self.password)

    def _ask_sentinels(self, command):
        return [
            ask(sentinel, f"SENTINEL {command}", SERVICE, password=self._sentinel_password)
            for sentinel in self.sentinels
            if sentinel.running
        ]

    def _agreed(self):
        return all(state["port"] == self.primary.port for state in self._ask_sentinels("MASTER"))

    def _watched(self):
        others = sum(sentinel.running for sentinel in self.sentinels) - 1
        return all(
            state["num-other-sentinels"] >= others for state in self._ask_sentinels("MASTER")
        ) and all(
            any(each["flags"] == "slave" and each["role-reported"] == "slave" for each in replicas)
            for replicas in self._ask_sentinels("SLAVES")
        )
