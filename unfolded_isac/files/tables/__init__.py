"""Tables in text files and sheets.

`text` splits a file into rows, and `cells` reads each cell. `grid` makes a grid of numbers from them, less the rows
that `headings` and `summaries` recognise. `table` picks its columns, by name or as `columns` chooses, and `labels`
joins those that are the two parts of a complex number.
"""
