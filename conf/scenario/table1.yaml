# Table I of the paper. A channel file sets antennas and users, and their fading.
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
max_leakage_bits: 0.1 # β, in bit/s/Hz; null for no cap
half_beamwidth_deg: 10.0 # θ0; null for no edges
min_fairness: 0.5 # ξ

rician_factor: 0.0 # linear; 0 is Rayleigh
path_loss_spread_db: 0.0 # each user loses a uniform share of this

# The array.
array: paper # the paper's line, numbered toward −y; or line, panel or ring
antenna_spacing: 0.5 # in wavelengths
panel_rows: 2 # a panel's height, in elements
panel_order: sionna # or deepmimo
antenna_positions: null # [[x,y,z], …] in wavelengths, in place of array

# The targets.
max_angle_deg: 60.0 # they are drawn within ± this
separation_deg: 30.0 # and at least this far apart
target_angles_deg: null # or stand here
target_elevations_deg: 0.0
max_elevation_deg: 0.0 # each is drawn within ± this of target_elevations_deg
angle_uncertainty_deg: 0.0 # Δ
elevation_uncertainty_deg: 0.0 # Δ'
target_noise_power_mw: null # the users' lowest by default
target_noise_power_dbm: null

# Eavesdroppers with known channels.
eavesdroppers: 0 # drawn as the users are
eavesdropper_gain: 1.0
eavesdropper_gain_db: null
eavesdropper_channels: null # rows that are given, such as [[1+2j,0.5j, …]]

# Any other field of Problem takes a line here: one number, or a list with one for each user, target or antenna.
user_power_mw: null # 0.9 of the total, split evenly, by default
user_power_dbm: null
weights: null
channel_error_variance: 0.0 # ε
antenna_power_mw: null
antenna_power_dbm: null
min_rate_bits: null
max_sidelobe_db: null
limits: [] # such as [{name: telescope, angles_deg: [-50], at_most_dbm: -30}]
