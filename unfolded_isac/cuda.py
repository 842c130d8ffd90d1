"""Whether the installed PyTorch can use this machine's GPU, and what to install if it cannot."""

import torch

_INSTALLER = "https://pytorch.org/get-started/locally/"
_OLD_GPUS = 7, 5  # below this compute capability, PyTorch's builds for CUDA 12.8 and later have no kernels


def check_cuda(key: str, device: torch.device | str = "cuda") -> None:
    """Run one small kernel on `device`, and refuse in one line where that fails. `key` is the setting that chose it."""
    if not torch.cuda.is_available():
        cause = "PyTorch finds no GPU, or no driver that is new enough"
        if not torch.backends.cuda.is_built():
            cause = f"this build of PyTorch has no CUDA, like the default one on Windows; install one from {_INSTALLER}"
        raise ValueError(f"{key}: cuda needs a GPU, and {cause}; or pass {key}=cpu")
    try:
        torch.ones(1, device=device).item()
    except RuntimeError as error:
        if "no kernel image" not in str(error):
            raise
        major, minor = torch.cuda.get_device_capability(device)
        build = "for CUDA 12.6" if (major, minor) < _OLD_GPUS else "for a newer CUDA"
        raise ValueError(
            f"{key}: PyTorch {torch.__version__} has no kernels for the {torch.cuda.get_device_name(device)} (compute "
            f"capability {major}.{minor}); install its build {build} from {_INSTALLER}, or pass {key}=cpu"
        ) from error
