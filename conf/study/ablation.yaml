ablation:
  seeds: 3 # each has its own instances, and its own training of each variant
  steps: 0 # of training for each variant; 0 trains nothing
  runs: null # the folder of the variants' training runs; variants/ in the output by default
  variants: [start, kappa, layers, preconditioned] # which to train or read
  layers: [1, 2, 3, 5, 10, 15, 20]
  sizes: [[4, 1, 16], [4, 1, 8], [8, 2, 16]] # K, J, N; a channel file takes their place
  methods: [null_steering] # drawn as levels
