"""Costs that a stopwatch in this process cannot give: peak memory, and the first call."""

import ctypes
import math
import os
import re
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import torch

from unfolded_isac.workbench.tables import Row

T = TypeVar("T")

_FIRST_CALL = """
import sys, time
began = time.perf_counter()
import numpy as np
from unfolded_isac.api import solve
from unfolded_isac.system.simulation.scenario import Scenario
seconds = [time.perf_counter() - began]
for method in sys.argv[1:]:
    began = time.perf_counter()
    solve(Scenario().draw(np.random.default_rng(0), 1), method)
    seconds.append(time.perf_counter() - began)
print(*seconds)
"""


def with_peak_memory(work: Callable[[], T], device: torch.device) -> tuple[T, float]:
    """The result of `work`, and the most megabytes that it added: on the GPU, or resident (NaN without Linux)."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        held = torch.cuda.memory_allocated(device)
        return work(), (torch.cuda.max_memory_allocated(device) - held) / 1e6
    try:
        ctypes.CDLL(None).malloc_trim(0)  # or `work` would reuse freed pages unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    except (OSError, AttributeError, TypeError):
        return work(), math.nan
    held = _high_water_bytes()
    return work(), (_high_water_bytes() - held) / 1e6


def _high_water_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def first_calls(methods: Sequence[str]) -> list[Row]:
    """The seconds to import and to solve one instance in a new process, with Numba's cache empty and then filled."""
    rows = []
    with TemporaryDirectory() as cache:
        for state in ("cold", "warm"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-c", _FIRST_CALL, *methods]
            child = subprocess.run(command, env=environment, capture_output=True, text=True)
            if child.returncode:
                raise OSError(f"the first call failed in a new process: {child.stderr.strip().splitlines()[-1:]}")
            imported, *calls = map(float, child.stdout.splitlines()[-1].split())
            for method, seconds in zip(methods, calls, strict=True):
                rows.append({"cache": state, "method": method, "import_s": imported, "first_call_s": seconds})
    return rows
