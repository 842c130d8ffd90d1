layer: nqt
layers: 10 # 0 is the learned start alone
hidden: 32
learn: all # or kappa
