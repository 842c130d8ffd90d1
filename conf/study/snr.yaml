snr:
  methods: [null_steering, start, unfolded, preconditioned, iterative, sdr]
  snr_db: [0.0, 10.0, 20.0, 30.0]
  users: [2, 4, 8]
  targets: [1, 2]
  antennas: [8, 16, 18]
