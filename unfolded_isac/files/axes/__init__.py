"""From a stored array to channels.

`layout` says what the names in `axes` mean. `fitting` fits them to an array, or lists those that would fit, and
`contradictions` holds them against a table's own names. `selection` picks what is kept, and `reading` reads it.
"""
