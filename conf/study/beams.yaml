beams:
  method: unfolded
  target_deg: [-45.0, 0.0, 30.0, 60.0]
  half_beamwidth_deg: [5.0, 10.0, 20.0]
  main_lobe: # a second figure: these limits beside the scenario's without a sector or a mask
    method: null # the study's by default
    target_deg: 20.0
    angle_uncertainty_deg: 3.0
    half_beamwidth_deg: 12.0
    max_sidelobe_db: -13.0
    min_sensing_power_mw: 50.0
