"""The README's commands and the client's first example, run as they stand."""

import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support.waiting import until

ROOT = Path(__file__).parents[2]
PAGES = (ROOT / "README.md").read_text() + (ROOT / "docs/reference/client.md").read_text()
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", PAGES, re.S)


def block(language, words):
    return next(code for kind, code in BLOCKS if kind == language and words in code)


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A folder where the README's `dev` command is running."""
    folder = tmp_path_factory.mktemp("readme")
    (folder / ".venv").symlink_to(sys.prefix)
    command = "exec " + block("sh", "sketchpipe dev")
    with (
        subprocess.Popen(["sh", "-c", command], cwd=folder) as dev,
        contextlib.ExitStack() as stack,
    ):
        stack.callback(dev.terminate)
        until((folder / "local.env").exists, "the stack", timeout=120)
        yield folder


def test_the_shell_example_counts_its_words(checkout):
    # A busy machine may need longer than the pause that suits a reader.
    patience = "sleep() { for _ in $(seq 60); do sketchpipe query items && break; done; }\n"
    script = patience + block("sh", "sketchpipe produce")
    output = subprocess.check_output(["bash", "-ec", script], cwd=checkout, text=True, timeout=120)
    assert re.search(r"Count\s+6 items", output)
    assert output.endswith(block("text", "estimate"))


def test_the_python_example_sees_its_rows(checkout):
    settings = dict(line.split("=", 1) for line in (checkout / "local.env").read_text().split())
    command = [sys.executable, "-c", block("python", "client.subscribe")]
    output = subprocess.check_output(command, cwd=checkout, env=os.environ | settings, timeout=60)
    assert output.startswith(b"model-a 1000 ")
