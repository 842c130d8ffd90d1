beams:
  method: unfolded
  target_deg: [-45.0, 0.0, 30.0, 60.0]
  half_beamwidth_deg: [5.0, 10.0, 20.0]
  main_lobe: # a second figure: these limits beside the scenario's without a sector or a mask; null leaves it out
    method: auto
    antennas: 32 # of the paper's line; any other array is the scenario's own
    target_deg: 20.0
    power_sharing: pooled # for both, since the noise beam needs more than a tenth of the power to make the lobe
    angle_uncertainty_deg: 2.0
    half_beamwidth_deg: 8.0
    max_sidelobe_db: -15.0
    min_sensing_power_mw: 600.0 # the mask is relative to this, so a low one would leave the users no power
