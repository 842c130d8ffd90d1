# @package _global_
# The textbook experiment of deep unfolding: learn one step size for each layer, and nothing else.
model:
  learn: plain_kappa
  fallback: false

data:
  mixture: false
  hfro_share: 0.0
  matched_filter_share: 1.0

optimiser:
  learning_rate: 0.04 # each weight is a logarithm that must move by about 1
  max_gradient_norm: 0.1
  earlier_layer_weight: 0.0

trainer:
  steps: 500

validation:
  instances: 256
  compared_instances: 128
  compared_iterations: [10, 100]
  every: 10
  figures_every: 250
