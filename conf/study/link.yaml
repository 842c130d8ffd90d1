# @package _global_
study:
  link:
    method: unfolded
    snr_db: [-10.0, -5.0, 0.0, 5.0, 10.0, 20.0, 30.0]
    order: 4 # of the PSK
    symbols: 20000 # for each of the `slow_instances`
