"""Kernels come back from the disk through Numba's private names, so new processes try that."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from older import cli_runner

import lpclust_dask
from lpclust_dask.cli import lpclust
from lpclust_dask.kernel_cache import NEWEST_CHECKED_NUMBA, OLDEST_CHECKED_NUMBA

pytestmark = pytest.mark.slow

PROGRAM = """
import sys
import numpy as np
from lpclust_dask.geometry import distances
from lpclust_dask.search.exact import best_partitions

print(best_partitions(np.array([0.0, 0.0, 0.0, 1.0]), 2)[1].tolist())
if sys.argv[1:]:
    print(distances.costs_to(np.array([[3.0, 4.0]]), np.zeros(2), 2).tolist())
print("numba.np.linalg" in sys.modules)
"""


def run_as(release, program, cache, *words, warnings="error"):
    """Run a program in which the installed Numba passes for a release. Return its two streams."""
    disguise = f"import numba; numba.version_info = numba.version_info._replace(short={release})\n"
    done = subprocess.run(
        [sys.executable, "-W", f"{warnings}::RuntimeWarning", "-c", disguise + program, *words],
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines(), done.stderr


def test_cached_kernels_load_without_the_compiler_and_new_ones_still_compile(tmp_path):
    """The private names are tried on any installed Numba, so a release that changes them fails here."""

    def run(*words):
        return run_as(NEWEST_CHECKED_NUMBA, PROGRAM, tmp_path, *words)[0]

    assert run() == ["[0, 1]", "True"]
    assert run() == ["[0, 1]", "False"]
    assert run("one more") == ["[0, 1]", "[25.0]", "True"]


def test_a_private_name_that_has_changed_is_warned_of(tmp_path):
    changed = "del numba.core.compiler.CompileResult._reduce\n" + PROGRAM
    printed, warned = run_as(NEWEST_CHECKED_NUMBA, changed, tmp_path, warnings="default")
    assert printed == ["[0, 1]", "True"]
    assert "cannot save a compiled kernel" in warned


UNCHECKED = """
import numpy as np
from numba.core.dispatcher import Dispatcher
from lpclust_dask.geometry import allocation, distances
from lpclust_dask.search.exact import best_partitions

assert allocation.empty is np.empty and allocation.zeros is np.zeros
compiled = [one for one in vars(distances).values() if isinstance(one, Dispatcher)]
assert not any("wrapper" in option for one in compiled for option in one.targetoptions)
print(best_partitions(np.array([0.0, 0.0, 0.0, 1.0]), 2)[1].tolist())
print(distances.costs_to(np.array([[3.0, 4.0]]), np.zeros(2), 2).tolist())
print(any(one.stats.cache_hits for one in compiled))
"""


def test_an_unchecked_numba_gets_public_interfaces_and_its_own_cache(tmp_path):
    newer = NEWEST_CHECKED_NUMBA[0], NEWEST_CHECKED_NUMBA[1] + 1
    older = OLDEST_CHECKED_NUMBA[0], OLDEST_CHECKED_NUMBA[1] - 1
    assert run_as(newer, UNCHECKED, tmp_path)[0] == ["[0, 1]", "[25.0]", "False"]
    assert run_as(older, UNCHECKED, tmp_path)[0] == ["[0, 1]", "[25.0]", "True"]
    assert not (tmp_path / "lpclust").exists()


needs_our_cache = pytest.mark.skipif(
    numba.version_info.short > NEWEST_CHECKED_NUMBA, reason="this Numba gets its own cache"
)


@needs_our_cache
def test_an_edited_helper_and_damaged_entries_are_misses(tmp_path):
    package, cache = tmp_path / "lpclust_dask", tmp_path / "cache"
    shutil.copytree(Path(lpclust_dask.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    program = (
        "import numpy as np; from lpclust_dask.geometry.distances import costs_to;"
        "print(costs_to(np.array([[3.0, 4.0]]), np.zeros(2), 2)[0])"
    )

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(tmp_path)}
        return float(subprocess.check_output([sys.executable, "-c", program], env=environment, cwd=tmp_path))

    assert run() == 25
    helper = package / "geometry/power.py"
    helper.write_text(helper.read_text().replace("return x * x", "return 2 * x * x"))
    assert run() == 50
    for entry in (emptied := list(cache.rglob("*.nbc"))):
        entry.write_bytes(b"")
    assert run() == 50
    assert any(entry.stat().st_size for entry in emptied)


AFTER_COMPILING = """
import gc
import numba, numpy as np, pyarrow as pa, pyarrow.parquet as pq, scipy.sparse
import lpclust_dask as lp
from lpclust_dask.cli import lpclust

def compiled():
    kernels = (one for one in gc.get_objects() if type(one) is numba.core.registry.CPUDispatcher)
    return {(one.__name__, str(types)) for one in kernels for types in one.signatures}

lpclust(["compile", "--p", "2"], standalone_mode=False)
before, rng = compiled(), np.random.default_rng(0)
rows = rng.standard_normal((20_000, 200), np.float32)
rows[np.arange(20_000), rng.integers(5, size=20_000)] += 3
pq.write_table(pa.table({"vector": pa.FixedSizeListArray.from_arrays(rows.ravel(), 200)}), "rows.parquet")
lp.elbow("rows.parquet", 8, scheduler="threads")
lp.assign("rows.parquet", 100, "clusters", scheduler="threads")
lp.assign(rows[:150, :4].astype(float), 3)
lp.assign(scipy.sparse.csr_array(rows * (rows > 2.5)), 3)
print(len(before), sorted(compiled() - before))
"""


def test_after_the_compile_command_a_job_needs_no_other_kernel(tmp_path):
    count, missing = subprocess.check_output(
        [sys.executable, "-c", AFTER_COMPILING], cwd=tmp_path, text=True
    ).split(maxsplit=1)
    assert int(count) > 40
    assert missing.strip() == "[]"


@needs_our_cache
def test_compiling_into_a_folder_that_cannot_be_written_is_refused(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    result = cli_runner().invoke(lpclust, ["compile"])
    assert result.exit_code != 0
    assert "NUMBA_CACHE_DIR" in result.stderr
