"""Kernels come back from the disk through Numba's private names, so new processes try that."""

import os
import subprocess
import sys

import numba

from lpclust_dask.geometry.jit import _NEWEST_CHECKED_NUMBA

PROGRAM = """
import sys
import numpy as np
from lpclust_dask.geometry import distances
from lpclust_dask.solve.enumerate import best_partitions

print(best_partitions(np.array([0.0, 0.0, 0.0, 1.0]), 2)[1].tolist())
if sys.argv[1:]:
    print(distances.costs_to(np.array([[3.0, 4.0]]), np.zeros(2), 2).tolist())
print("numba.np.linalg" in sys.modules)
"""


def test_cached_kernels_load_without_the_compiler_and_new_ones_still_compile(tmp_path):
    def run(*words):
        command, environment = [sys.executable, "-c", PROGRAM, *words], {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output(command, env=os.environ | environment, text=True).splitlines()

    assert run() == ["[0, 1]", "True"]
    assert run() == ["[0, 1]", str(numba.version_info.short > _NEWEST_CHECKED_NUMBA)]
    assert run("one more") == ["[0, 1]", "[25.0]", "True"]
