# @package _global_
trainer:
  steps: 300

validation:
  instances: 256
  every: 100
  figures_every: 300
