"""Write the files in this folder. It needs anndata, which the tests do not."""

import shutil
import tempfile
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

HERE = Path(__file__).parent
COUNTS = np.array([[1.0, 0, 30], [0, 2, 40], [3, 0, 0], [0, 0, 60]])


def cells(matrix):
    genes = pd.DataFrame(index=["actb", "cd4", "tp53"])
    made = anndata.AnnData(matrix, pd.DataFrame(index=list("pqrs")), genes, layers={"doubled": 2 * matrix})
    made.raw = made
    return made


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for form, convert in ("dense", np.array), ("csr", sparse.csr_matrix), ("csc", sparse.csc_matrix):
            for order, columns in ("forward", [0, 1, 2]), ("turned", [2, 0, 1]):
                turned = cells(convert(COUNTS))[:, columns].copy()
                turned.write_h5ad(f"{folder}/{form}-{order}.h5ad")
                turned.write_zarr(f"{folder}/{form}-{order}.zarr")
        cells(COUNTS)[:, :2].copy().write_h5ad(f"{folder}/fewer.h5ad")
        shutil.make_archive(str(HERE / "files"), "xztar", folder)
