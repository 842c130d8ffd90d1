# @package _global_
slow_instances: 64

study:
  finetune:
    methods: [null_steering, start, slsqp] # beside the shipped and the fine-tuned network
