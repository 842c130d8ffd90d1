accuracy:
  methods: [null_steering, auto]
  power_sharing: pooled # with per_user, the noise beam has its share whatever η is, and little is traded
  beam_edges: false # their ceiling is η/2, so with true the two sweeps have different ones
  min_sensing_power_mw: [10.0, 30.0, 100.0, 200.0, 400.0, 600.0, 800.0, 1000.0, 1200.0]
  max_angle_std_deg: [2.0, 1.5, 1.0, 0.8, 0.7, 0.6, 0.5] # of an AccuracyLimit, at the scenario's η; null leaves it out
  echo_gain: 5.0e-5 # |α|², out and back
  snapshots: 64
  false_alarm_rate: 1.0e-6
