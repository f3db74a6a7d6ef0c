from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.slow

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
CLAIMS = {  # what each notebook's text says of its results
    "choosing_k": "k == 3 and min(agreement, new_agreement) > 0.9 and drifts[0] < 1.2 < 1.5 < drifts[1]",
    "paper_sketch": "errors['fold'][-1] < errors['paper'][-1] < errors['paper'][0]",
}


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebook_runs_draws_and_bears_out_its_text(path):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(f"assert {CLAIMS[path.stem]}"))
    NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
