# @package _global_
instances: 1024
slow_instances: 32

study:
  compare:
    methods: [null_steering, start, learned_start, unfolded, preconditioned, auto, iterative, slsqp]
    iterations: 3000 # of the reference; 0 leaves out the convergence plot
    designs: npz # or mat, or none
    beams: null # a file of beams designed elsewhere, or a list of them
    against: shipped # or a run folder or weights file: what `checkpoint` is set against
