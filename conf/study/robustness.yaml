# @package _global_
slow_instances: 32

study:
  robustness:
    methods: [null_steering, unfolded, preconditioned, auto]
    ranges: # each in turn, with the others as in the scenario; [] leaves one out
      half_beamwidth_deg: [5.0, 7.5, 10.0, 15.0, 20.0]
      target_deg: [0.0, 40.0, 60.0, 70.0, 80.0]
      max_leakage_bits: [0.01, 0.03, 0.3, 1.0]
      min_sensing_power_mw: [0.5, 5.0, 10.0, 20.0]
      total_power_dbm: [10.0, 30.0, 40.0, 46.0]
      snr_db: [-10.0, 0.0, 10.0, 30.0, 40.0]
      users: [1, 2, 8, 12, 16]
      users_at_half_load: [12, 16] # N = 2K
      targets: [0, 2, 3, 4]
