# Table I of the paper. A channel file sets antennas and users, and their fading.
antennas: 16 # the ports, which are the elements unless there is a feed
users: 4
user_antennas: 1 # R, at each user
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
objective: sum # or max_min, for the weakest user

rician_factor: 0.0 # linear; 0 is Rayleigh
path_loss_spread_db: 0.0 # each user loses a uniform share of this

# The array.
array: paper # the paper's line, numbered toward −y; or line, panel, cross_panel (±45°) or ring
antenna_spacing: 0.5 # in wavelengths
panel_rows: 2 # a panel's height, in elements
panel_order: sionna # or deepmimo or quadriga
antenna_positions: null # [[x,y,z], …] in wavelengths, in place of array
element_pattern: isotropic # or tr38901
element_slants_deg: null # each element's polarisation, from the vertical; cross_panel has its own
elements_per_port: 1 # each port drives this many consecutive elements
element_feed: null # or a complex matrix, with a row for each element and a column for each port

# The targets.
max_angle_deg: 60.0 # they are drawn within ± this
separation_deg: 30.0 # and at least this far apart
target_angles_deg: null # or stand here
target_elevations_deg: 0.0
max_elevation_deg: 0.0 # each is drawn within ± this of target_elevations_deg
target_distances: null # in wavelengths; null is the far field
angle_uncertainty_deg: 0.0 # Δ
elevation_uncertainty_deg: 0.0 # Δ'
target_noise_power_mw: null # the users' lowest by default
target_noise_power_dbm: null

# A limit on the Cramér-Rao bound of each target's azimuth. The first key switches it on.
max_angle_std_deg: null
echo_gain: 5.0e-5 # |α|², out and back
echo_gain_db: null
snapshots: 64
echo_noise_power_mw: null # the targets' noise by default
echo_noise_power_dbm: null
receive_positions: null # [[x,y,z], …] of a separate receiving array, in wavelengths
elevation_known: true

# Eavesdroppers with known channels.
eavesdroppers: 0 # drawn as the users are
eavesdropper_antennas: 1 # at each of them
eavesdropper_gain: 1.0
eavesdropper_gain_db: null
eavesdropper_channels: null # more of them, with a row for each of their antennas, such as [[1+2j,0.5j, …]]
colluding: false # true makes all targets and eavesdroppers one listener
noise_beams: null # D; by default 1 against listeners with one antenna, and else more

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
