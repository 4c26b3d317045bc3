"""A loopback stand-in for a schema registry's HTTP API, and Confluent's serializers on it."""

import base64
import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext


def avro_record(type_name, /, **fields):
    listed = [{"name": name, "type": kind} for name, kind in fields.items()]
    return {"type": "record", "name": type_name, "fields": listed}


class StandInRegistry:
    """Set `status` to have every request fail so, and clear `awake` to have it hang.

    It wants `login` or the bearer `token`, if given. With an SSL context as `tls` it speaks HTTPS.
    """

    def __init__(self, login=None, token=None, tls=None):
        self.login, self.token = login, token
        self.last_headers = None
        self.status = None
        self.compiles = True
        """Whether it honours `format=serialized`."""
        self.awake = threading.Event()
        self.awake.set()
        self.requests = []
        self._schemas, self._subjects = [], {}
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.registry = self
        self._server.handle_error = lambda *_: None  # A client that gave up.
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self.awake.set()
        self._server.shutdown()
        self._server.server_close()

    def client(self):
        login = {"basic.auth.user.info": self.login} if self.login else {}
        return SchemaRegistryClient({"url": self.url, **login})

    def serializer(self, schema, kind="AVRO", field=MessageField.VALUE, references=(), **settings):
        """From a document, and a list to which headers may be added, to bytes."""
        described = kind != "PROTOBUF" and Schema(json.dumps(schema), kind, list(references))
        if kind == "PROTOBUF":
            serialize = ProtobufSerializer(schema, self.client(), conf=settings)
        elif kind == "AVRO":
            serialize = AvroSerializer(self.client(), described, conf=settings)
        else:
            serialize = JSONSerializer(described, self.client(), conf=settings)
        return lambda value, headers=None: serialize(
            value, SerializationContext("events", field, headers)
        )

    def answer(self, path, body, authorization):
        self.requests.append(path)
        self.awake.wait(30)
        if self.status:
            return self.status, {"error_code": self.status, "message": f"no: {authorization}"}
        if (self.token and authorization != f"Bearer {self.token}") or (
            self.login
            and authorization != f"Basic {base64.b64encode(self.login.encode()).decode()}"
        ):
            return 401, {"error_code": 401, "message": f"refused: {authorization}"}
        match list(map(unquote, urlsplit(path).path.strip("/").split("/"))):
            case ["subjects", subject, "versions"] if body:
                number = len(self._schemas) + 1
                versions = self._subjects.setdefault(subject, [])
                where = {"subject": subject, "version": len(versions) + 1}
                stored = {**body, **where, "id": number, "guid": str(uuid.UUID(int=number))}
                if stored.get("schemaType") == "AVRO":  # The default, which a registry leaves out.
                    del stored["schemaType"]
                self._schemas.append(stored)
                versions.append(stored)
                return 200, stored
            case ["subjects", subject] if body:
                return 200, next(
                    v for v in self._subjects[subject] if v["schema"] == body["schema"]
                )
            case ["subjects", subject, "versions", version]:
                return self._shown(self._subjects[subject][int(version) - 1], path)
            case ["schemas", "types"]:
                return 200, ["AVRO", "JSON", "PROTOBUF"]
            case ["schemas", "ids" | "guids", wanted]:
                for stored in self._schemas:
                    if wanted in (str(stored["id"]), stored["guid"]):
                        shown = ("schema", "schemaType", "references")
                        return self._shown({n: stored[n] for n in shown if n in stored}, path)
                return 404, {"error_code": 40403, "message": "Schema not found"}
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}

    def _shown(self, stored, path):
        """Protobuf comes as source, unless base64 of its descriptor is asked for."""
        serialized = parse_qs(urlsplit(path).query).get("format") == ["serialized"]
        if stored.get("schemaType") != "PROTOBUF":
            # As Redpanda does.
            return (501, {"error_code": 501, "message": "format"}) if serialized else (200, stored)
        if serialized and self.compiles:
            return 200, stored
        return 200, stored | {"schema": 'syntax = "proto3";\n'}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        sent = self.rfile.read(int(self.headers.get("content-length", 0)))
        self.server.registry.last_headers = self.headers
        status, answer = self.server.registry.answer(
            self.path, sent and json.loads(sent), self.headers.get("authorization")
        )
        body = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("content-type", "application/vnd.schemaregistry.v1+json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_):
        pass
