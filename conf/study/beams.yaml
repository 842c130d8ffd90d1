beams:
  method: unfolded
  target_deg: [-45.0, 0.0, 30.0, 60.0]
  half_beamwidth_deg: [5.0, 10.0, 20.0]
