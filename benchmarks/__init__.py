"""sketchpipe beside its peers, in one run. See docs/background/performance.md."""

import os

# Before NumPy loads. Child processes inherit it.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
