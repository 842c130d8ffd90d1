"""Channel files and design files.

`channels.load_channels` reads a user's own file in three steps, each with its folder:

1. `formats/` opens the file with the reader that its first bytes call for. Text and sheets go on to `tables/`.
2. `contents/` lists the arrays that a reader found, and picks one by name.
3. `axes/` fits the caller's `axes` to that array, and keeps the samples, subcarriers and antennas that were asked for.

`designs` saves and loads a `Design`, in the variables of `design_format`. `problems` writes a `Problem` as a channel
file.
"""
