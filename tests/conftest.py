import os
from pathlib import Path

import pytest

# The tests' tensors are tiny, and more threads only add waiting. Set before the libraries load.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data():
    """The folder of public data: $TORCH_OCO_DATA, or shared/data beside the checkout."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TORCH_OCO_DATA", default))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"the public data is not at {folder}; set TORCH_OCO_DATA")
    return folder


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    import torch

    torch.manual_seed(0)


@pytest.fixture(params=["numpy", "torch"])
def each_backend(request, monkeypatch):
    """Run once as on the CPU, and once through the code that other devices take."""
    if request.param == "torch":
        monkeypatch.setattr("torch_oco._arrays._NUMPY_DEVICES", set())
