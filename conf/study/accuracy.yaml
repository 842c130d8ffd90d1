accuracy:
  methods: [null_steering, auto]
  power_sharing: pooled # with per_user, the noise beam has its share whatever η is, and little is traded
  min_sensing_power_mw: [10.0, 30.0, 100.0, 200.0, 400.0, 600.0, 800.0]
  echo_gain: 5.0e-5 # |α|², out and back
  snapshots: 64
  false_alarm_rate: 1.0e-6
