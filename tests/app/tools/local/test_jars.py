"""Choosing a Kafka, with small scripts standing in for java and mvn."""

import pytest

from sketchpipe.app._tools.local import choose_kafka
from sketchpipe.schemas.errors import UnavailableError

JAVA_17 = "echo 'openjdk version \"17.0.2\"' >&2"
MAVEN = """
for arg; do case $arg in -DoutputDirectory=*) out=${arg#*=};; esac; done
/bin/mkdir "$out" && : > "$out/kafka_2.13-4.4.0.jar"
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Empties the PATH and the cache, and puts the given scripts on the PATH."""
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAVA_HOME", raising=False)
    monkeypatch.delenv("KAFKA_HOME", raising=False)

    def write(**scripts):
        for name, body in scripts.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)

    return write


@pytest.mark.parametrize(
    ("scripts", "reason"),
    [
        ({}, "no java on the PATH"),
        ({"java": "echo 'java version \"1.8.0_392\"' >&2"}, "is Java 8"),
        ({"java": JAVA_17}, "mvn on the PATH"),
        ({"java": JAVA_17, "mvn": "echo offline; exit 1"}, "Maven exited with code 1"),
    ],
)
def test_auto_falls_back_in_one_line_where_apache_refuses(install, scripts, reason):
    install(**scripts)
    kind, why = choose_kafka("auto")
    assert kind == "memory"
    assert reason in why
    assert "\n" not in why
    with pytest.raises(UnavailableError, match=reason):
        choose_kafka("apache")


def test_only_a_whole_fetch_is_cached_and_then_maven_is_not_needed(install, tmp_path):
    install(java=JAVA_17, mvn=MAVEN + "exit 1")
    assert choose_kafka("auto")[0] == "memory"
    assert not list((tmp_path / "cache" / "sketchpipe").iterdir())
    install(mvn=MAVEN)
    assert choose_kafka("auto")[0] == "apache"
    (tmp_path / "mvn").unlink()
    assert choose_kafka("auto")[0] == "apache"


def test_kafka_home_wins_over_maven(install, tmp_path, monkeypatch):
    install(java=JAVA_17, mvn=MAVEN)
    monkeypatch.setenv("KAFKA_HOME", str(tmp_path))
    with pytest.raises(UnavailableError, match="holds no Kafka jar"):
        choose_kafka("apache")
    (tmp_path / "libs").mkdir()
    (tmp_path / "libs" / "kafka_2.13-4.1.0.jar").touch()
    assert "Apache Kafka 4.1.0" in choose_kafka("apache")[1]
