import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

# The tests' tensors are tiny, and more threads only add waiting. Set before the libraries load.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# A contract for import-linter, which only the lint extra installs.
collect_ignore = ["layout.py"]

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"


@pytest.fixture(scope="session")
def data():
    """The folder of public data: $TORCH_OCO_DATA, or shared/data beside the checkout."""
    return _outside("the public data", "TORCH_OCO_DATA", SHARED / "data")


@pytest.fixture(scope="session")
def simulated_gpu():
    """A function that runs a script beside a simulated GPU, and returns what the script printed.

    The script has `torch`, `oco` and `simdev`, whose `device` follows CUDA's rules, and Apple's
    after `simdev.as_mps()`. It gets a process of its own, since torch cannot forget a device.
    """
    folder = _outside("the simulated GPU", "TORCH_OCO_SIMDEV", SHARED / "simdev")
    paths = [str(ROOT), str(folder.resolve().parent)]
    imports = f"import sys; sys.path[:0] = {paths}; import simdev, torch, torch_oco as oco\n"

    def run(script):
        command = [sys.executable, "-B", "-c", imports + textwrap.dedent(script)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def _outside(what, variable, default):
    """A folder that is not part of the repository. Without it a test is skipped, or fails in CI."""
    folder = Path(os.environ.get(variable, default))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"{what} is not at {folder}; set {variable}")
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
