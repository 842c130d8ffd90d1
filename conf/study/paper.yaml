# @package _global_
defaults: [snr, beams, angle, convergence, fairness, ablation, link]
