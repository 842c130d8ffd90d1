# @package _global_
model:
  layer: preconditioned
  layers: 16 # 0 is the learned start alone
  hidden: 32
  learn: all

# A step costs four times the NQT network's, and the untrained layers are already close.
data:
  batch_size: 64

optimiser:
  learning_rate: 1e-3

trainer:
  steps: 1500
