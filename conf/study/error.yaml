error:
  methods: [auto]
  error_share: [0.0, 0.01, 0.02, 0.05, 0.1, 0.2] # the error's variance over each user's mean gain
  true_channels: null # a variable in channels.path, whose channels.variable is then the estimate; replaces error_share
