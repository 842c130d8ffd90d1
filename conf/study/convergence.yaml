convergence:
  sizes: [[2, 1, 8], [4, 1, 8], [4, 1, 16], [4, 1, 18], [4, 2, 16], [8, 2, 16]] # K, J, N
  instances: 32
  iterations: 1000
  methods: [] # drawn as levels
