"""Sweep files and a persisted array on real workers. This needs only the package's own dependencies."""

import sys

import dask.array as da
import numpy as np
from distributed import Client

import lpclust_dask as lp

if __name__ == "__main__":
    rows = np.random.default_rng(0).normal(size=(3000, 4)) + 50 * (np.arange(3000) % 3)[:, None]
    addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, host="127.0.0.1", **addresses):
        assert lp.elbow(sys.argv[1], range(1, 13)).suggested_k == 7
        assert lp.elbow(da.from_array(rows, chunks=(500, 2)).persist(), range(1, 8)).suggested_k == 3
