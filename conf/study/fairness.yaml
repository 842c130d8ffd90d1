fairness:
  methods: [unfolded, preconditioned, iterative]
  path_loss_spread_db: 20.0
  min_fairness: [0.0, 0.5, 0.6, 0.7, 0.8, 0.9, 0.99]
