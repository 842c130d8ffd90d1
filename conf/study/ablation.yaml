ablation:
  steps: 0 # of training for each variant; 0 trains nothing
  runs: null # the folder of the variants' training runs; variants/ in the output by default
  layers: [1, 2, 3, 5, 10, 15, 20]
  sizes: [[4, 1, 16], [4, 1, 8], [8, 2, 16]] # K, J, N
