"""The alerting rules: that Prometheus gets them, and that they fire when they should."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from sketchpipe.app._state.obstacles import Cause

ROOT = Path(__file__).parents[2]


def test_compose_mounts_the_rules_where_prometheus_reads_them():
    (path,) = yaml.safe_load((ROOT / "docker/prometheus.yml").read_text())["rule_files"]
    service = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["prometheus"]
    assert f"./docker/{path}:/etc/prometheus/{path}:ro" in service["volumes"]


def test_the_rules_use_only_metrics_and_causes_that_a_worker_has():
    rules, source = ((ROOT / p).read_text() for p in ("docker/rules.yml", "app/_worker/metrics.py"))
    names = set(re.findall(r"sketchpipe_(\w+)", rules))
    assert {"drifting_keys", "partition_stopped", "lag_records"} <= names
    assert [name for name in names if f'"{name}"' not in source] == []
    assert set(re.findall(r'cause="(\w+)"', rules)) <= set(Cause)


@pytest.mark.parametrize(
    "arguments", ["check config docker/prometheus.yml", "test rules tests/docker/rules_test.yml"]
)
def test_promtool_accepts_the_rules_and_they_pass_their_tests(arguments):
    if (promtool := shutil.which("promtool")) is None:
        pytest.skip("needs promtool, which comes with Prometheus")
    done = subprocess.run([promtool, *arguments.split()], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stdout + done.stderr
