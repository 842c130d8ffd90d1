"""Deep-unfolded beamforming for secure, fair integrated sensing and communications."""

from unfolded_isac.api import solve
from unfolded_isac.beamformer import Beamformer
from unfolded_isac.fairness import fair_path, fair_weights, solve_fair
from unfolded_isac.files.channels import load_channels
from unfolded_isac.files.designs import load_design, save_design
from unfolded_isac.methods.given import assess
from unfolded_isac.system.accuracy import sensing_accuracy
from unfolded_isac.system.design import Design
from unfolded_isac.system.geometry.arrays import cross_polarised_panel, line_array, panel_array, ring_array
from unfolded_isac.system.problem import Problem
from unfolded_isac.system.statement.accuracy_limit import AccuracyLimit
from unfolded_isac.system.statement.power_limit import PowerLimit
from unfolded_isac.workbench.comparison import compare
from unfolded_isac.workbench.sweeping import sweep

__version__ = "0.3.0"

__all__ = [
    "AccuracyLimit",
    "Beamformer",
    "Design",
    "PowerLimit",
    "Problem",
    "assess",
    "compare",
    "cross_polarised_panel",
    "fair_path",
    "fair_weights",
    "line_array",
    "load_channels",
    "load_design",
    "panel_array",
    "ring_array",
    "save_design",
    "sensing_accuracy",
    "solve",
    "solve_fair",
    "sweep",
]
