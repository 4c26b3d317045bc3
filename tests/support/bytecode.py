"""Keeps compiled modules for the tests and for the hundreds of processes that they start.

The packages are installed uncompiled, and many container images set PYTHONDONTWRITEBYTECODE. Each
worker and command would then compile NumPy, SciPy and Faust anew, which triples its start-up time.
The files go under build/, so that the source and the packages still stay free of them.
"""

import os
import sys
from pathlib import Path

if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
    _FOLDER = Path(__file__).parents[2] / "build" / "pycache"
    sys.pycache_prefix = os.environ.setdefault("PYTHONPYCACHEPREFIX", str(_FOLDER))
    sys.dont_write_bytecode = False
