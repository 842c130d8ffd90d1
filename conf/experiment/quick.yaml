# @package _global_
# A few hundred steps are too few for the whole mixture, and enough to pass the converged iteration on one scenario.
data:
  mixture: false
  hfro_share: 0.0

trainer:
  steps: 300

validation:
  instances: 256
  every: 25
  figures_every: 300
