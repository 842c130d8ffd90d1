warm:
  slots: 1000
  sequences: 32 # solved together, as one batch for each slot
  doppler: [0.002, 0.01, 0.05] # f_D T: the largest Doppler shift times the length of a slot
