"""Holds a server's answers to the OpenAPI description that it serves."""

import contextlib
import http.client
import json
import re
from urllib.parse import urlsplit

from jsonschema import Draft202012Validator, ValidationError, validators


def objects(node):
    """Every schema below `node` that lists properties."""
    if isinstance(node, dict) and "properties" in node:
        yield node
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from objects(child)


class Described:
    """A field, status or media type that is not described is an error."""

    def __init__(self, url, token=None):
        self._address = urlsplit(url).netloc
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.document = json.loads(self._fetch("GET", "/openapi.json", None, {})[1])
        self.succeeded, self.fields_seen = set(), set()
        self._validator = validators.extend(Draft202012Validator, {"properties": self._properties})

    def ask(self, target, body=None, headers=None, status=200):
        method, path = "GET" if body is None else "POST", urlsplit(target).path
        (route,) = (
            each
            for each in self.document["paths"]
            if re.fullmatch(re.sub(r"{\w+}", "[^/]+", each), path)
        )
        response, data = self._fetch(method, target, body, self._headers | (headers or {}))
        assert response.status == status, data
        promised = self.document["paths"][route][method.lower()]["responses"][str(status)]
        if "$ref" in promised:
            promised = self.document["components"]["responses"][promised["$ref"].split("/")[-1]]
        for name, header in promised.get("headers", {}).items():
            assert response.headers[name]
            if "content" in header:
                self.check(
                    json.loads(response.headers[name]), header["content"]["application/json"]
                )
        if status == 200:
            self.succeeded.add(route)
        media_type = response.headers.get_content_type()
        content = promised["content"][media_type]
        if media_type != "application/json":
            return data
        self.check(answer := json.loads(data), content)
        return answer

    def check(self, value, content):
        schema = content["schema"] | {"components": self.document["components"]}
        self._validator(schema, format_checker=self._validator.FORMAT_CHECKER).validate(value)

    def _properties(self, validator, properties, value, schema):
        errors = list(
            Draft202012Validator.VALIDATORS["properties"](validator, properties, value, schema)
        )
        if isinstance(value, dict) and (unknown := value.keys() - properties.keys()):
            errors.append(ValidationError(f"not described: {sorted(unknown)}"))
        if isinstance(value, dict) and not errors:
            self.fields_seen |= {(id(schema), name) for name in value}
        return errors

    def _fetch(self, method, target, body, headers):
        with contextlib.closing(http.client.HTTPConnection(self._address, timeout=30)) as link:
            link.request(method, target, body, headers)
            response = link.getresponse()
            return response, response.read()
