"""The example notebook, in a real Jupyter kernel."""

from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import testbed

NOTEBOOK = Path(__file__).parents[1] / "docs" / "example.ipynb"


@pytest.mark.parametrize("channels", ["Rayleigh draws", "a measured office"])
def test_the_example_notebook_runs_and_shows_its_figures(channels, request, tmp_path, monkeypatch):
    if channels == "a measured office":
        file = request.getfixturevalue("measured_data") / "office-channels.npz"
        monkeypatch.setenv("BIA_CHANNELS", str(file))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    book = nbformat.read(NOTEBOOK, as_version=4)
    NotebookClient(book, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in book.cells for output in cell.get("outputs", ())]
    shown = [output.get("data", {}) for output in outputs]
    assert any("DoF 4/3; decodable: True" in output.get("text", "") for output in outputs)
    assert any("Gain" in (page := data.get("text/html", "")) and "<img" in page for data in shown)
    assert {"image/png", "image/svg+xml"} & set(shown[-1])
    (work,) = tmp_path.glob("example-*")
    assert (work / "cdf.pdf").read_bytes().startswith(b"%PDF")
    zf, mmse = (
        testbed.load_run(work / name).rates["bia"].mean(axis=(0, 2)) for name in ("run", "mmse")
    )
    measured, predicted = (testbed.load_run(work / name) for name in ("run", "predicted"))
    assert measured.summary["pairs"][0]["ratio"] < 1
    for curve in ("bia", "mine", "ofdma"):
        assert np.isclose(measured.rates[curve].mean(), predicted.rates[curve].mean(), rtol=0.07)
    assert mmse[0] > 1.03 * zf[0]  # at 10 dB, MMSE avoids ZF's noise enhancement
    assert np.isclose(mmse[-1], zf[-1], rtol=0.05)
