"""Runs docs/guides/examples.md, block by block."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from support.waiting import until

PAGE = (Path(__file__).parents[2] / "docs" / "guides" / "examples.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```$", PAGE, re.DOTALL | re.MULTILINE)


def test_the_examples_print_what_the_page_shows(pipeline):
    pipe = pipeline("\n".join(blocks("toml")))
    pipe.start_worker()

    def run(program):
        program = program.replace('"sketchpipe.snapshots"', f'"{pipe.name}.snapshots"')
        done = subprocess.run(
            [sys.executable, "-c", program],
            env=os.environ | pipe.env,
            cwd=pipe.folder,
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    drift, flows, reader = blocks("python")
    drift_output, reader_output = blocks("text")
    assert run(drift) == drift_output

    run(flows)
    until(lambda: pipe.get("/v1/streams/talkers/summary")[1].get("count") == 4, "four flows")
    (query,) = blocks("sh")
    assert "10.0.0.2" in pipe.cli(*shlex.split(query)[1:]).stdout
    assert [(pipe.folder / "talkers.csv").read_text()] == blocks("csv")

    assert "import sketchpipe" not in reader
    assert "from sketchpipe" not in reader
    until(lambda: run(reader) == reader_output, "the talkers' snapshots")
