"""Training, each method and each plot on a second device. The checks are in `on_standin.py`."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this PyTorch cannot add a device from Python",
)
def test_everything_gives_on_another_device_what_it_gives_on_the_cpu():
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    process = subprocess.run(
        [sys.executable, Path(__file__).with_name("on_standin.py")], env=environment, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    outcomes = json.loads(process.stdout)
    assert "training" in outcomes
    failures = [f"{name}: {outcome}" for name, outcome in outcomes.items() if outcome != "ok"]
    assert not failures, "\n".join(failures)
