# Your own channels: see docs/channels.md. With no path, they are drawn from the scenario.
path: null
variable: null # such as H, results.H, H_total.2 or [H_real,H_imag]; for a CSV, its columns
axes: null # the stored axes in order, such as [antenna,user,sample]
conjugate: false # true where a user receives hᴴx
relative_snr: false # true makes scenario.snr_db relative to the file's mean gain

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
