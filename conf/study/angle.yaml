# @package _global_
study:
  angle:
    methods: [null_steering, start, unfolded, preconditioned, iterative, sdr]
    antennas: 18 # of the paper's line; any other array is the scenario's own
    half_beamwidth_deg: [1.0, 2.5, 5.0, 10.0, 15.0, 20.0]
    angle_error_deg: [0.0, 0.5, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 9.0, 10.0, 11.0, 12.0, 15.0, 20.0]
    sector: # a design for a sector, beside the same method's for a single angle
      method: auto
      angle_uncertainty_deg: 5.0
