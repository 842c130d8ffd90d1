from pathlib import Path

import pytest
import torch

torch.set_num_threads(1)  # the problems here are too small to gain from more


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data beside the clone. Tests that need it skip where it is absent."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the outside data is not here")
    return folder
