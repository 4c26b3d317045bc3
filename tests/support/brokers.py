"""Kafka as companies run it: with ACLs and a policy for topics, or with several brokers."""

import contextlib
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from confluent_kafka import ElectionType, TopicCollection, TopicPartition
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)

from sketchpipe.app._tools.local import ApacheKafka
from sketchpipe.app._tools.local.apache import new_cluster_id
from sketchpipe.app._tools.local.jars import find_jars
from sketchpipe.app._tools.local.process import HOST, free_port
from support.waiting import until

USER = "worker"
LOGIN = f"""
[kafka]
security_protocol = "SASL_PLAINTEXT"
sasl_mechanism = "PLAIN"
sasl_username = "{USER}"
sasl_password = "secret"
"""
_JAAS = f'org.apache.kafka.common.security.plain.PlainLoginModule required user_{USER}="secret";'
_AUTHORIZER = {
    "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
    "super.users": "User:ANONYMOUS",
}


def _guarded(port, controller=True):
    """The plain listener is the administrator's, and `port` is for USER, who has no right yet."""
    listeners = [f"PLAINTEXT://{HOST}:{{port}}", f"SASL_PLAINTEXT://{HOST}:{port}"]
    listeners += [f"CONTROLLER://{HOST}:{{controller_port}}"] * controller
    return _AUTHORIZER | {
        "listeners": ",".join(listeners),
        "listener.security.protocol.map": (
            "PLAINTEXT:PLAINTEXT,SASL_PLAINTEXT:SASL_PLAINTEXT,CONTROLLER:PLAINTEXT"
        ),
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.sasl_plaintext.plain.sasl.jaas.config": _JAAS,
    }


class Administered:
    """`address` is the administrator's, and `guarded` that of USER."""

    def admin(self):
        """A new one, since an older one may wait for a broker that has died."""
        admin = AdminClient({"bootstrap.servers": self.address, "log_level": 0})
        # Its requests end when it is collected.
        self._admins = [*getattr(self, "_admins", ())[-7:], admin]
        return admin

    def allow(self, name, *rights, kind="topic", prefix=False):
        self._add(self._bindings(name, rights, kind, prefix, AclPermissionType.ALLOW))

    def allow_all(self, name):
        self.allow(name, "all", prefix=True)
        self.allow(name, "read", kind="group")

    @contextlib.contextmanager
    def denying(self, name, *rights, kind="topic", prefix=False):
        bindings = self._bindings(name, rights, kind, prefix, AclPermissionType.DENY)
        self._add(bindings)
        try:
            yield
        finally:
            for future in self.admin().delete_acls(list(map(_filter, bindings))).values():
                future.result(30)

    def _bindings(self, name, rights, kind, prefix, permission):
        pattern = ResourcePatternType.PREFIXED if prefix else ResourcePatternType.LITERAL
        resource = ResourceType[kind.upper()], name, pattern
        operations = (AclOperation[right.upper()] for right in rights)
        return [AclBinding(*resource, f"User:{USER}", "*", op, permission) for op in operations]

    def _add(self, bindings):
        for future in self.admin().create_acls(bindings).values():
            future.result(30)
        until(lambda: self.admin().describe_acls(_filter(bindings[-1])).result(30), "the ACL")


def _filter(acl):
    resource = acl.restype, acl.name, acl.resource_pattern_type
    return AclBindingFilter(*resource, acl.principal, acl.host, acl.operation, acl.permission_type)


class ManagedKafka(ApacheKafka, Administered):
    def __init__(self, folder):
        policy = Path(__file__).with_name("CappingPolicy.java")
        command = ["javac", "-cp", find_jars() / "*", "-d", folder / "classes", policy]
        subprocess.run(command, check=True)
        port = free_port()
        settings = _guarded(port) | {"create.topic.policy.class.name": "CappingPolicy"}
        super().__init__(folder, properties=settings, classes=folder / "classes")
        self.guarded = f"{HOST}:{port}"


class _Broker(ApacheKafka):
    def _serves(self):
        """Any broker lists the others, so it must list itself."""
        if not super()._serves():
            return False
        admin = AdminClient({"bootstrap.servers": self.address, "log_level": 0})
        with contextlib.suppress(Exception):
            return self.properties["node.id"] in admin.list_topics(timeout=2).brokers


class Brokers(Administered):
    """Node 1 is the controller too. So the others can fail together, and its restart is an outage
    of the controller, during which no leader is elected.
    """

    def __init__(self, folder, count, **properties):
        cluster, ports = new_cluster_id(), [free_port() for _ in range(count)]
        self.nodes = {}
        for number, port in enumerate(ports, 1):
            node = self.nodes[number] = _Broker(folder / f"{number}", cluster_id=cluster)
            node.properties = _guarded(port, controller=number == 1) | {
                "node.id": number,
                "process.roles": "broker,controller" if number == 1 else "broker",
                "controller.quorum.voters": f"1@{HOST}:{self.nodes[1].controller_port}",
                "broker.session.timeout.ms": 3000,
                "replica.lag.time.max.ms": 5000,
                **properties,
            }
        self.address = ",".join(node.address for node in self.nodes.values())
        self.guarded = ",".join(f"{HOST}:{port}" for port in ports)

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *exception):
        self.kill()

    def start(self):
        with ThreadPoolExecutor(len(self.nodes)) as threads:
            list(threads.map(_Broker.start, [n for n in self.nodes.values() if not n.running]))

    def stop(self):
        for node in reversed(self.nodes.values()):
            node.stop()

    def kill(self):
        for node in self.nodes.values():
            node.kill()

    def partition(self, topic, number):
        """The leader, or None, and the replicas that are in sync."""
        futures = self.admin().describe_topics(TopicCollection([topic]), request_timeout=2)
        with contextlib.suppress(Exception):
            found = futures[topic].result().partitions[number]
            return found.leader and found.leader.id, {node.id for node in found.isr}
        return None, set()

    def elect(self, kind, topic=None, number=0):
        partitions = topic and [TopicPartition(topic, number)]
        self.admin().elect_leaders(ElectionType[kind.upper()], partitions).result(30)
