# Table I of the paper. With a channel file, the file sets antennas and users, and the last two keys are unused.
antennas: 16
users: 4
targets: 1

# Give each quantity in one unit: a key that is null here replaces the first of its block.
snr_db: 20.0 # total power over noise power
noise_power_mw: null
noise_power_dbm: null

total_power_mw: 100.0
total_power_dbm: null

min_sensing_power_mw: 2.0 # η
min_sensing_power_dbm: null

target_gain: 1.0 # |α|²
target_gain_db: null

power_sharing: per_user # or pooled
max_leakage_bits: 0.1 # β, in bit/s/Hz
half_beamwidth_deg: 10.0 # θ0
min_fairness: 0.5 # ξ
antenna_spacing: 0.5 # in wavelengths

max_angle_deg: 60.0 # targets are drawn within ± this
separation_deg: 30.0 # and at least this far apart
rician_factor: 0.0 # linear; 0 is Rayleigh
path_loss_spread_db: 0.0 # each user loses a uniform share of this
