"""Each module restates the one of the same name in `system`, `algorithm` or `network`, which holds the reasons.

Shapes are those of the original without B, with C = K + 1 columns and R = K + L + S rows. State changes in place.
"""
