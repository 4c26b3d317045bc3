"""Finding Java and Apache Kafka's jars."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from sketchpipe.app._tools.local.process import Process
from sketchpipe.schemas.errors import UnavailableError

KAFKA_VERSION = "4.4.0"
_JAVA_VERSION_MIN = 17
_MAVEN_TIMEOUT_S = 600


def find_java() -> str:
    """Java from JAVA_HOME, as Maven and Kafka's own scripts take it, or else from the PATH."""
    home = os.environ.get("JAVA_HOME")
    java = (shutil.which(Path(home, "bin", "java")) if home else None) or shutil.which("java")
    if java is None:
        raise UnavailableError(f"Apache Kafka needs Java {_JAVA_VERSION_MIN}: no java on the PATH")
    try:
        said = subprocess.run([java, "-version"], capture_output=True, timeout=30).stderr
    except (OSError, subprocess.TimeoutExpired) as error:
        raise UnavailableError(f"{java} does not run: {error}") from None
    found = re.search(rb'version "(?:1\.)?(\d+)', said)
    if found is None or int(found[1]) < _JAVA_VERSION_MIN:
        has = f"is Java {int(found[1])}" if found else "reports no version"
        raise UnavailableError(f"Apache Kafka needs Java {_JAVA_VERSION_MIN}: {java} {has}")
    return java


def find_jars(say: Callable[[str], None] = lambda line: None) -> Path:
    """The folder of Kafka's jars: KAFKA_HOME's, or the cache, which Maven fills on first use."""
    if home := os.environ.get("KAFKA_HOME"):
        jars = Path(home, "libs")
        if not kafka_version(jars):
            raise UnavailableError(f"KAFKA_HOME is {home}, but {jars} holds no Kafka jar")
        return jars
    jars = _cache_dir() / f"kafka-{KAFKA_VERSION}"
    if not kafka_version(jars):
        maven = shutil.which("mvn")
        if maven is None:
            raise UnavailableError("Apache Kafka needs KAFKA_HOME, or mvn on the PATH to fetch it")
        say(f"Fetching Apache Kafka {KAFKA_VERSION} with Maven, once, into {jars}")
        try:
            _fetch(maven, jars)
        except UnavailableError:
            raise
        except OSError as error:
            raise UnavailableError(f"cannot keep Kafka's jars in {jars}: {error}") from None
    return jars


def kafka_version(jars: Path) -> str | None:
    for jar in jars.glob("kafka_2.*.jar"):
        if found := re.fullmatch(r"kafka_[\d.]+-([\d.]+)\.jar", jar.name):
            return found[1]
    return None


def _cache_dir() -> Path:
    default = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or default).absolute() / "sketchpipe"


def _fetch(maven: str, jars: Path) -> None:
    jars.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=jars.parent, prefix="fetching-") as folder:
        work = Path(folder)
        pom = shutil.copy(Path(__file__).with_name("pom.xml"), work)
        command = [
            *(maven, "--batch-mode", "--quiet", "--file", str(pom)),
            f"-Dkafka.version={KAFKA_VERSION}",
            f"-DoutputDirectory={work / 'jars'}",
            "-DincludeScope=runtime",
            "dependency:copy-dependencies",
        ]
        Process("Maven", work / "maven.log").run(command, _MAVEN_TIMEOUT_S)
        try:
            # One rename, so that nobody sees half of the jars.
            (work / "jars").rename(jars)
        except OSError:
            if not kafka_version(jars):  # Otherwise another process was first.
                raise
