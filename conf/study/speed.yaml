# @package _global_
instances: 2048
slow_instances: 32

study:
  speed:
    methods:
      [null_steering, start, unfolded, unfolded_torch, preconditioned, preconditioned_torch, auto, iterative, slsqp, sdr]
    seconds: 0.25 # the least time spent on each measurement
    antennas: [8, 16, 32, 64, 128, 256, 512, 1024]
    users: [2, 4, 8, 16, 32, 64]
    batch: [1, 4, 16, 64, 256, 1024, 4096, 16384]
    first_call: true
