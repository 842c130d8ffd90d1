"""Both networks as compiled CPU kernels, for inference.

PyTorch is the definition. `lanes`, `elementary`, `tables` and `arena` make every number 8 or 16 instances wide.
`mirror` then restates the PyTorch modules for one instance, `entry` compiles them, and `runner` is what `solve` calls.
`support` says what the kernel can do, and everything else runs in PyTorch.
"""
