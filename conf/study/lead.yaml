# @package _global_
instances: 1024
slow_instances: 16

study:
  lead:
    problems: # each changes a few keys of the scenario, and `scenario` changes none
      [scenario, crowded, large, scarce, full, antenna_limits, sector, panel, mask, two_antenna_users, max_min,
       two_antenna_listener, accuracy]
    rounds: 5 # each times every method once, so that a slow spell of the machine hits them alike
