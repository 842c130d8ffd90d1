"""Both networks as compiled CPU kernels, for inference.

PyTorch is the definition. `support` says what the kernel can do, and everything else runs in PyTorch.

    lanes, elementary, tables, arena, dense    make every number 8 or 16 instances wide
    mirror/                                    restates the PyTorch modules for one instance; begin at `recipe.py`
    pool, results                              let instances share tiles, and write their designs out
    linking, entry, cache                      compile the kernel, and keep it on disk
    structure, packing, accuracy               prepare its arguments
    runner, threads                            are what `solve` calls
"""
