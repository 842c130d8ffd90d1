# Your own channels: see docs/guide/channels.md. With no generator and no path, they are drawn from the scenario.
generator: null # a function of (rng, count) that draws them, such as mine.py:draw; the keys below are for files
path: null # a file, a folder with one for each sample, or a pattern of files
variable: null # such as H, results.H, H_total.2, drop_*/H or [A,B]; for a table, its columns
axes: null # the stored axes in order, such as [antenna,user,sample] or [sample,user,rx_antenna,antenna]
conjugate: false # true where a user receives hᴴx
relative_snr: false # true makes scenario.snr_db relative to the file's mean gain

# What to keep: the first so many, a slice such as "0:64:2", in quotes in a YAML file, or a list of places from 0.
samples: null
subcarriers: null
antennas: null # the base station's
rx_antennas: null # each user's
users: null # K, to shuffle the file's positions into groups of K users
seed: 0 # of that shuffle

named_fields: false # true takes every variable that has the name of a field of Problem
# Each replaces the scenario's value, by numbers or by the name of a variable in the file.
fields:
  target_angles_deg: null
  noise_power_mw: null
  noise_power_dbm: null
  target_noise_power_mw: null
  target_noise_power_dbm: null
  target_gain: null
  target_gain_db: null
  total_power_mw: null
  total_power_dbm: null
  user_power_mw: null
  user_power_dbm: null
  min_sensing_power_mw: null
  min_sensing_power_dbm: null
  max_leakage_bits: null
  half_beamwidth_deg: null
  min_fairness: null
  weights: null
  antenna_positions: null
  target_elevations_deg: null
  angle_uncertainty_deg: null
  elevation_uncertainty_deg: null
  eavesdropper_channels: null # G, or {variable: G, axes: [sample,rx_antenna,antenna]}
  channel_error_variance: null
  antenna_power_mw: null
  antenna_power_dbm: null
  min_rate_bits: null
  max_sidelobe_db: null
  colluding: null
  noise_beams: null
  element_pattern: null
  element_slants_deg: null
  element_feed: null # T, or {variable: T, axes: [element,antenna]}
  target_distances: null
  objective: null
  max_angle_std_deg: null
  echo_gain: null
  echo_gain_db: null
  snapshots: null
  echo_noise_power_mw: null
  echo_noise_power_dbm: null
  receive_positions: null
  elevation_known: null
  limits: null # such as [{name: telescope, rows: G, at_most_mw: 0.001}]
