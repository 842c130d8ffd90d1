"""How `solve` runs a method.

`options` checks the arguments and makes `settings` of them. `catalogue` prepares the method for the problem's shapes,
and `pieces` runs it on a few instances at a time. A network runs on one of the two `backends`, and `auto` chains
several such runs. What PyTorch returns becomes a `Design` in `measured`.
"""
