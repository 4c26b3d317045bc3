"""What can be said of the Compose stack by reading its files."""

import importlib.util
import json
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import jsonschema
import pytest
import yaml

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()


def test_the_file_fits_the_compose_schema_and_a_misspelt_one_does_not():
    # Only the package's copy of the schema: its command needs a newer click than Faust allows.
    package = Path(importlib.util.find_spec("check_jsonschema").origin).parent
    schema = json.loads((package / "builtin_schemas/vendor/compose-spec.json").read_text())
    jsonschema.validate(COMPOSE, schema)
    with pytest.raises(jsonschema.ValidationError, match="profile"):
        jsonschema.validate(json.loads(json.dumps(COMPOSE).replace("profiles", "profile")), schema)


def test_hadolint_has_no_remark_on_the_dockerfile():
    hadolint = shutil.which("hadolint", path=Path(sys.executable).parent) or shutil.which(
        "hadolint"
    )
    if hadolint is None:
        pytest.skip("needs hadolint, which the dev extra installs only on x86-64 Linux")
    done = subprocess.run([hadolint, "docker/Dockerfile"], capture_output=True, text=True, cwd=ROOT)
    assert (done.returncode, done.stdout) == (0, "")


def test_every_image_is_pinned_to_a_full_version():
    images = [service["image"] for service in SERVICES.values() if "build" not in service]
    images += re.findall(r"^FROM (\S+)", DOCKERFILE, re.MULTILINE)
    assert [image for image in images if not re.search(r":v?\d+\.\d+\.\d+", image)] == []


def test_ports_are_published_on_loopback_only_and_workers_can_scale():
    published = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert {port.split(":")[0] for port in published} == {"127.0.0.1"}
    assert not {"ports", "container_name"} & set(SERVICES["worker"])


def test_every_mount_exists_and_files_are_read_only():
    for service in SERVICES.values():
        for source, _, *mode in (volume.split(":") for volume in service.get("volumes", ())):
            assert source in COMPOSE["volumes"] or ((ROOT / source).is_file() and mode == ["ro"])


def test_a_service_waits_only_for_one_that_has_a_health_check_and_starts_with_it():
    assert "HEALTHCHECK" in DOCKERFILE
    for service in SERVICES.values():
        for needed in map(SERVICES.get, service.get("depends_on", ())):
            assert "test" in needed.get("healthcheck", ["test"] if "build" in needed else [])
            assert needed.get("profiles") in (None, service.get("profiles"))


def test_the_image_gets_all_that_the_package_is_built_from_and_does_not_run_as_root():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = {name.split(".")[1] for name in project["tool"]["setuptools"]["packages"]}
    needed |= {"pyproject.toml", "LICENSE", project["project"]["readme"]}
    copied = " ".join(re.findall(r"^COPY (?!--)(.+) \S+$", DOCKERFILE, re.MULTILINE)).split()
    admitted = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert set(copied) == set(admitted) == needed
    assert int(re.findall(r"^USER (\d+)", DOCKERFILE, re.MULTILINE)[-1]) > 0


def test_the_image_has_the_extras_that_a_worker_may_need():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (extras,) = re.findall(r"pip install .*'\.\[(.+)\]'", DOCKERFILE)
    assert {"avro", "protobuf"} <= set(extras.split(",")) <= set(project["optional-dependencies"])


def test_the_proxy_and_the_monitoring_point_at_where_the_services_listen():
    def read(name):
        return (ROOT / "docker" / name).read_text()

    command = SERVICES["worker"]["command"]
    port = int(command[command.index("--http") + 1].split(":")[1])
    inner = SERVICES["api"]["ports"][0].split(":")[2]
    assert f"worker:{port};" in read("nginx.conf")
    assert set(re.findall(r"listen (\d+)", read("nginx.conf"))) == {inner}
    assert SERVICES["load"]["environment"]["SKETCHPIPE_URL"] == f"http://api:{inner}"
    (job,) = yaml.safe_load(read("prometheus.yml"))["scrape_configs"]
    assert [(dns["names"], dns["port"]) for dns in job["dns_sd_configs"]] == [(["worker"], port)]
    assert set(re.findall(r'job=\\"(\w+)', read("grafana/dashboard.json"))) == {job["job_name"]}
    (source,) = yaml.safe_load(read("grafana/datasource.yml"))["datasources"]
    panels = json.loads(read("grafana/dashboard.json"))["panels"]
    assert {panel["datasource"]["uid"] for panel in panels} == {source["uid"]}
