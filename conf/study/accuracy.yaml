# @package _global_
study:
  accuracy:
    methods: [null_steering, auto]
    min_sensing_power_mw: [0.5, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0]
    echo_gain: 1.0e-3 # |α|², out and back
    snapshots: 64
    false_alarm_rate: 1.0e-6
