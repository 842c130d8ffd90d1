"""Deep-unfolded beamforming for secure, fair integrated sensing and communications."""

from unfolded_isac.system.design import Design
from unfolded_isac.system.problem import Problem

__all__ = ["Design", "Problem"]
