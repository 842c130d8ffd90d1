beams:
  method: unfolded
  target_deg: [-45.0, 0.0, 30.0, 60.0]
  half_beamwidth_deg: [5.0, 10.0, 20.0]
  main_lobe: # a second figure: these limits beside the scenario's without a sector or a mask
    method: auto
    target_deg: 20.0
    power_sharing: pooled # for both, since the noise beam needs more than a tenth of the power to make the lobe
    angle_uncertainty_deg: 3.0
    half_beamwidth_deg: 15.0
    max_sidelobe_db: -13.0
    min_sensing_power_mw: 250.0 # the mask is relative to this, so a low one would leave the users no power
