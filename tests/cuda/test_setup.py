"""What is said on a machine whose PyTorch cannot use its GPU."""

from unittest import mock

import pytest
import torch

from unfolded_isac.cuda import check_cuda


@pytest.mark.parametrize(("capability", "build"), [((7, 0), "for CUDA 12.6"), ((12, 0), "for a newer CUDA")])
def test_a_gpu_without_kernels_is_named_with_the_build_to_install(monkeypatch, capability, build):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "X100")
    error = RuntimeError("CUDA error: no kernel image is available for execution on the device\nSearch for ...")
    with (
        mock.patch("torch.ones", side_effect=error),
        pytest.raises(ValueError, match=f"^device: .*X100.*{build}.*=cpu$"),
    ):
        check_cuda("device")


@pytest.mark.parametrize(("built", "cause"), [(False, "build of PyTorch has no CUDA"), (True, "finds no GPU")])
def test_a_missing_gpu_is_told_from_a_build_without_cuda(monkeypatch, built, cause):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: built)
    with pytest.raises(ValueError, match=cause):
        check_cuda("device")
