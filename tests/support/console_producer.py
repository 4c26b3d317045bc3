"""Kafka's own console producer. The local broker does not need its jar, so tests fetch it."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from sketchpipe.app._tools.local.jars import KAFKA_VERSION, find_jars, find_java


def console_producer():
    """The command, as kafka-console-producer.sh would run it."""
    jars = find_jars()
    classes = [jars / "*"]
    if not list(jars.glob("kafka-tools-[0-9]*.jar")):
        classes.append(_tools_jar(jars.with_name(f"{jars.name}-tools")))
    path = os.pathsep.join(map(str, classes))
    main = "org.apache.kafka.tools.ConsoleProducer"
    return [find_java(), "-Xmx128m", "-XX:TieredStopAtLevel=1", "-cp", path, main]


def _tools_jar(folder):
    jar = folder / f"kafka-tools-{KAFKA_VERSION}.jar"
    if not jar.exists():
        if not shutil.which("mvn"):
            pytest.skip("needs mvn on the PATH to fetch Kafka's console producer")
        folder.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as work:
            artifact = f"-Dartifact=org.apache.kafka:kafka-tools:{KAFKA_VERSION}"
            command = ["mvn", "-B", "-q", "dependency:copy", artifact, f"-DoutputDirectory={work}"]
            subprocess.run(command, cwd=work, check=True, timeout=240)
            Path(work, jar.name).rename(jar)
    return jar
