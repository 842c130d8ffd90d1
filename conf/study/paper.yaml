defaults: [snr, beams, angle, convergence, fairness, ablation, link]
