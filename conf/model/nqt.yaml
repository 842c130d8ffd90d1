layer: nqt
layers: 10 # 0 is the learned start alone
hidden: 32
learn: all # or kappa, set for each user by the schedule network; or plain_kappa, one number for each layer
fallback: true # solve returns the start's design where only that is feasible
