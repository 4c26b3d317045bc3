"""A Redis Cluster of three primaries, on loopback."""

import contextlib
import shutil
from pathlib import Path

from redis.crc import key_slot

from sketchpipe.app._tools.local import RedisServer, free_port
from support.sentinel import QUICK_SYNC, ask, cut_off, let_in
from support.waiting import until

_SLOTS, _PRIMARIES = 16384, 3


class ClusterRig:
    """A context manager. `url` has every primary as a seed."""

    def __init__(self, folder):
        self._folder = Path(folder)
        self._nodes, self._replicas = [], {}
        self.primaries = [self._node() for _ in range(_PRIMARIES)]
        self.url = f"redis://{','.join(node.address for node in self.primaries)}/0"

    def __enter__(self):
        with contextlib.ExitStack() as undo:
            undo.callback(self.__exit__)
            for number, node in enumerate(self.primaries):
                first, end = (-(-_SLOTS * n // _PRIMARIES) for n in (number, number + 1))
                ask(node.start(), "CLUSTER", "ADDSLOTSRANGE", first, end - 1)
                ask(node, "CLUSTER", "SET-CONFIG-EPOCH", number + 1)
                self._meet(node, self.primaries[:number])
            self._wait_until_whole()
            undo.pop_all()
        return self

    def __exit__(self, *_):
        for node in self._nodes:
            node.kill()

    def holder(self, key):
        return self.primaries[key_slot(key.encode()) * _PRIMARIES // _SLOTS]

    def add_replica(self, primary):
        replica = self._replicas[primary] = self._node().start()
        self._meet(replica, self.primaries)
        name, own = ask(primary, "CLUSTER", "MYID"), ask(replica, "CLUSTER", "MYID")
        until(lambda: name in ask(replica, "CLUSTER", "NODES"), "the replica to meet its primary")
        ask(replica, "CLUSTER", "REPLICATE", name)
        for node in self.primaries:
            until(lambda n=node: own in str(ask(n, "CLUSTER", "SLOTS")), "the news")

    def stop_replicating(self, primary):
        """Whatever is written to it from now on is lost at its failover."""
        cut_off(primary, self._replicas[primary])

    def fail_over(self, primary):
        """Kill it, and wait for the cluster to promote its replica."""
        replica = self._replicas.pop(primary)
        primary.kill()
        let_in(replica)
        self.primaries[self.primaries.index(primary)] = replica
        until(lambda: ask(replica, "INFO")["role"] == "master", "the replica's promotion")
        self._wait_until_whole()

    def lose(self, primary):
        """Kill it, and start it again without its data."""
        primary.kill()
        shutil.rmtree(primary.data_dir / "appendonlydir")
        primary.start()
        self._wait_until_whole()

    def _node(self):
        args = ["--cluster-enabled", "yes", "--cluster-port", str(free_port()), *QUICK_SYNC]
        args += ["--cluster-node-timeout", "2500", "--cluster-replica-validity-factor", "0"]
        # A replica is announced only once it has copied something, and a ping will do.
        args += ["--repl-ping-replica-period", "1"]
        self._nodes.append(RedisServer(self._folder / f"node-{len(self._nodes)}", args=args))
        return self._nodes[-1]

    def _meet(self, node, others):
        for other in others:
            bus = other.args[other.args.index("--cluster-port") + 1]
            ask(node, "CLUSTER", "MEET", "127.0.0.1", other.port, bus)

    def _wait_until_whole(self):
        for node in self.primaries:
            until(lambda n=node: "state:ok" in ask(n, "CLUSTER", "INFO"), "the cluster")
