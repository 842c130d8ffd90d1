# @package _global_
model:
  layer: preconditioned
  layers: 16 # 0 is the learned start alone
  hidden: 32
  learn: all
  fallback: true

# These layers converge to the optimum nearest their start, so the gradient cannot teach the start which one to seek.
init_start: shipped

# A step costs over twice the NQT network's, and the untrained layers are already close.
data:
  cpu_batch_size: 64
  cuda_batch_size: 256

optimiser:
  learning_rate: 3e-4
  earlier_layer_weight: 0.0

trainer:
  steps: 700
