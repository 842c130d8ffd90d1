# Every key is described in docs/reference/configuration.md.
defaults:
  - scenario: table1
  - channels: default
  - _self_
  - model: nqt
  - experiment: null
  - override hydra/job_logging: stdout

seed: 0
output: runs/train/${now:%Y-%m-%d_%H-%M-%S_%f}
init: null # weights to fine-tune: shipped, a weights file or a run folder
init_start: null # without init, weights whose learned start alone is taken over; shipped is the NQT network's
resume: null # a run folder to continue, with the settings that it began with

data:
  batch_size: auto # in each process; auto is one of the next two, by the device that the run begins on
  cpu_batch_size: 96
  cuda_batch_size: 1024 # a GPU's time goes into starting a step's many small operations, whatever their size
  mixture: true # false trains on the scenario alone
  neighbour_share: 0.25 # of the mixture's instances: some users' channels are nearly parallel, as measured ones are
  deployment_share: 0.25 # of its batches: receivers with several antennas, real panels, accuracy limits or max-min
  hfro_share: 0.15
  matched_filter_share: 0.1
  held_out_share: 0.2 # of the positions in channels.path

objective:
  tradeoff: 0.0 # χ
  entropy_weight: 0.01 # ν
  fairness_penalty: 10.0 # λ; the floor ξ is scenario.min_fairness
  constraint_penalty: 10.0 # λ_c

optimiser:
  learning_rate: 3e-3
  betas: [0.9, 0.99]
  warmup_share: 0.03 # of the steps
  final_share: 0.01 # of the learning rate
  max_gradient_norm: 1.0
  earlier_layer_weight: 0.1
  keep_start: false # true trains only the output layers that set the steps, so the learned start stays as it is

trainer:
  steps: 2000
  device: auto # CUDA when there is one, else the CPU
  processes: 1 # on each node, one for each GPU
  nodes: 1
  threads: 1
  max_skipped: 10 # non-finite batches in a row
  progress: true

validation:
  instances: 1000
  compared_instances: 64 # of those, on which TensorBoard shows the iteration's and SLSQP's level; 0 shows none
  compared_iterations: [] # more levels there: the iteration's after each of these numbers of steps
  start: auto # regularised or matched_filter; auto is the one that most batches are trained from
  every: 250 # steps; each validation also saves the run
  figures_every: 1000 # steps; 0 draws none

hydra: # a run makes its own folder, and a sweep gives each job a numbered one in `output`
  job: { name: train }
  output_subdir: null
  run: { dir: . }
  sweep: { dir: "${output}", subdir: "${hydra.job.num}" }
