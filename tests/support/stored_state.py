"""Putting a fixture's stored state back into servers."""

from base64 import b64decode


def fill_redis(client, dump):
    for name, entry in dump.items():
        fields = entry["base64"]
        for field in fields:
            if entry["type"] == "hash":
                client.hset(name, b64decode(field), b64decode(fields[field]))
            elif entry["type"] == "zset":
                client.zadd(name, {b64decode(field): fields[field] if type(fields) is dict else 0})
            else:
                client.sadd(name, b64decode(field))
