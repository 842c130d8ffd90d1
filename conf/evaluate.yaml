# Every key is described in docs/reference/studies.md.
defaults:
  - scenario: table1
  - channels: default
  - _self_
  - study: compare
  - override hydra/job_logging: stdout

seed: 0
output: runs/evaluate/${now:%Y-%m-%d_%H-%M-%S_%f}
# A training run's folder or a weights file. It replaces the shipped weights of its own method, such as `unfolded`.
# `auto` keeps the shipped weights here, unlike in `solve(problem, checkpoint=...)`.
checkpoint: null
device: auto # CUDA when there is one, else the CPU
instances: 256 # random ones at each point; a channel file is used whole
slow_instances: 16 # of those, for iterative, extrapolated, slsqp and sdr
sinr_threshold_db: 20.0 # of sdr

hydra: # a run makes its own folder, and a sweep gives each job a numbered one in `output`
  job: { name: evaluate }
  output_subdir: null
  run: { dir: . }
  sweep: { dir: "${output}", subdir: "${hydra.job.num}" }
