"""What a method hands back before it is measured."""

from typing import NamedTuple

from torch import Tensor


class Solution(NamedTuple):
    """Beams in antenna space, in √mW, in the channels' precision and on their device."""

    beams: Tensor  # [B,N,K]
    noise: Tensor  # [B,N], or [B,N,D] for several noise beams
    iterations: Tensor | None = None  # [B] int64
    converged: Tensor | None = None  # [B] bool
    noise_factor: Tensor | None = None  # [B,N,R]: L of a noise covariance L Lᴴ, which then replaces `noise` in metrics
    combiners: Tensor | None = None  # [B,K,R], of users with several antennas

    def noise_columns(self) -> Tensor:
        """The artificial noise as columns [B,N,·], whether it is one beam, several, or a covariance."""
        if self.noise_factor is not None:
            return self.noise_factor
        return self.noise if self.noise.ndim == 3 else self.noise[..., None]
