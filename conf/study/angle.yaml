# @package _global_
study:
  angle:
    methods: [null_steering, start, unfolded, preconditioned, iterative, sdr]
    antennas: 18
    half_beamwidth_deg: [1.0, 2.5, 5.0, 10.0, 15.0, 20.0]
    angle_error_deg: [0.0, 0.5, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 9.0, 10.0, 11.0, 12.0, 15.0, 20.0]
