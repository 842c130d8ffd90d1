# @package _global_
init: shipped

optimiser:
  learning_rate: 1e-3

trainer:
  steps: 1000

validation:
  every: 100
  figures_every: 500
