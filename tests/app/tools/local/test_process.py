import os
import signal
import subprocess
import sys

import pytest

from sketchpipe.app._tools.local.process import Process
from sketchpipe.schemas.errors import UnavailableError
from support.stack import marked_env, survivors
from support.waiting import until


def test_a_child_and_its_own_children_end_when_the_parent_is_killed(tmp_path):
    script = (
        "import sys; from sketchpipe.app._tools.local.process import Process\n"
        "child = Process('sleeper', sys.argv[1])\n"
        "child.spawn(['sh', '-c', 'sleep 120 & sleep 120']); child.wait()"
    )
    env = marked_env()
    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "log"], env=env) as parent:
        until(lambda: sum(p.name() == "sleep" for p in survivors(env)) == 2, "both sleepers")
        parent.kill()
    until(lambda: not survivors(env), "the children to end", timeout=20)


def test_a_child_has_its_own_session_and_leaves_nothing_when_stopped(tmp_path):
    child = Process("sleeper", tmp_path / "log")
    child.spawn(["sleep", "120"])
    assert os.getsid(child.pid) == child.pid
    assert child.stop() == -signal.SIGTERM
    with pytest.raises(ProcessLookupError):
        os.killpg(child.pid, 0)


def test_a_child_that_ignores_sigterm_is_killed(tmp_path):
    child = Process("sleeper", tmp_path / "log")
    child.spawn(["sh", "-c", "trap '' TERM; echo deaf; exec sleep 120"])
    child.wait_until(lambda: "deaf" in child.log_text(), 30)
    assert child.stop(timeout_s=0.1) == -signal.SIGKILL


def test_a_failure_quotes_the_log_of_this_run_only(tmp_path):
    child = Process("the tool", tmp_path / "log")
    child.run(["echo", "earlier"], 30)
    with pytest.raises(UnavailableError) as caught:
        child.run(["sh", "-c", "echo no room >&2; exit 3"], 30)
    assert str(caught.value) == "the tool exited with code 3; its log ends:\n  no room"


def test_a_program_past_its_time_is_ended(tmp_path):
    child = Process("the tool", tmp_path / "log")
    with pytest.raises(UnavailableError, match="did not finish"):
        child.run(["sleep", "120"], 0.1)
    assert not child.running
