"""Follows each guide as a reader would, and compares what its commands print with the page.

In a `console` block, a line that starts with `$ ` is a command, and the lines below are its output.
A line `…` stands for lines that the page leaves out. The shared servers replace `sketchpipe dev`.
"""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from click.testing import CliRunner

from sketchpipe.app._cli import cli
from support.waiting import until

pytestmark = pytest.mark.apache

DOCS = Path(__file__).parents[2] / "docs"
# What differs from run to run.
UNSTABLE = re.compile(
    r"""
      (?<=^As\ of\ ).*                   # The time of the last checkpoint,
    | [\d.]+\ s(?=\ \w+\ \()             # and its age in `status`.
    | (?<=^Error\ bound\ )[1-9].*        # This depends on how the records were batched.
    | \d+-\d+-\d+T[\d:]+\.\d{3}Z         # When a record was produced.
    | (?<=from\ offset\ ).*              # How far the last snapshots had got.
    | (?<=127\.0\.0\.1:)\d+              # Ports.
    | \b[\d.]+e-\d\d+(?=\ )              # So small a p-value shows every rounding.
    """,
    re.VERBOSE | re.MULTILINE,
)
# These change nothing, so they can be run again until the worker has got there.
QUESTION = re.compile(r"curl |sketchpipe (status|query|keys|anomalies|changes|alerts|drift)\b")


def blocks(guide, language):
    text = (DOCS / "guides" / guide).read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)


def stable(output):
    lines = (" ".join(line.split()) for line in output.splitlines())
    return UNSTABLE.sub("?", "".join(f"{line}\n" for line in lines))


def matches(shown, output):
    parts = re.split(r"^…\n", stable(shown), flags=re.MULTILINE)
    return re.fullmatch(r"(?:.*\n)*".join(map(re.escape, parts)), stable(output)) is not None


class Terminal:
    def __init__(self, pipe):
        self.pipe = pipe
        shutil.copytree(DOCS / "examples", pipe.folder, dirs_exist_ok=True)

    def follow(self, guide):
        session = "".join(blocks(guide, "console"))
        steps = re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", session, re.MULTILINE)
        assert steps
        for command, shown in steps:
            self.run(command, shown)

    def run(self, command, shown):
        pipe = self.pipe
        if re.fullmatch(r"sketchpipe worker (--http \S+ )?2> \S+ &", command):
            pipe.start_worker()  # On a free port, and in the background.
            until(self.caught_up, "the worker to catch up")
        elif command.startswith("kill %"):
            for worker in pipe.workers:
                worker.stop()
        elif exported := re.match(r"export (\w+)=", command):
            pipe.env[exported[1]] = self.shell(f"{command}; printenv {exported[1]}").strip()
        else:
            deadline = time.monotonic() + (60 if QUESTION.match(command) else 0)
            while not matches(shown, output := self.output(command)):
                assert time.monotonic() < deadline, f"$ {command}\n{output}\nThe page has:\n{shown}"
                time.sleep(0.1)

    def caught_up(self):
        streams = self.pipe.get("/v1/streams")[1].get("streams", [])
        return streams and all(each["count"] and each["lag"] == 0 for each in streams)

    def output(self, command):
        program, *arguments = shlex.split(command)
        if program == "sketchpipe":  # In this process, which saves a second of imports each time.
            with contextlib.chdir(self.pipe.folder):
                done = CliRunner().invoke(cli, arguments, env=self.pipe.env, catch_exceptions=False)
            assert done.exit_code == 0, done.output
            output = done.output
        else:
            url = self.pipe.env.get("SKETCHPIPE_URL", "")
            output = self.shell(command.replace("http://127.0.0.1:6066", url))
        return output.replace(self.pipe.name, "sketchpipe")

    def shell(self, command):
        path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        done = subprocess.run(
            ["bash", "-c", command],
            env=os.environ | self.pipe.env | path,
            cwd=self.pipe.folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0, done.stdout
        return done.stdout


@pytest.mark.parametrize(
    "guides", [["web-log.md", "production.md"], ["sensors.md"], ["drift.md"]], ids=" then ".join
)
def test_the_commands_print_what_the_guide_shows(guides, pipeline):
    (settings,) = blocks(guides[0], "toml")
    terminal = Terminal(pipeline(settings))
    for guide in guides:
        terminal.follow(guide)


def test_only_what_is_unstable_or_left_out_may_differ():
    shown = "Count 6 items\nAs of 09:00\n…\n1  be\n"
    assert matches(shown, "Count  6 items\nAs of  10:30\nLag 0\n\n1 be\n")
    assert not matches(shown, "Count 7 items\nAs of 10:30\n1 be\n")
    assert not matches(shown, "Count 6 items\nAs of 10:30\n1 be\n2 to\n")
