"""The algorithms, in PyTorch. With the paper open, begin at `nqt.py`, which is its Algorithm 2.

The paper's symbols are kept inside formulas. A few words are our own:

    scene     A batch of problems in the coordinates and units that the algorithms work in (`subspace.py`).
    sent      What the array sends, X = [W, n]: K + 1 *columns*, the users' beams and then the artificial noise.
    row       A direction or a channel along which a limit bounds the power. *Lit* rows must be sensed or may
              overhear, like the paper's targets; *ceilings* must stay dark, like its beam edges (`system/rows.py`).
    load      How much of a limit a design uses: 1 is all of it (`loads.py`).
    price     A Lagrange multiplier: the rate that one more unit of a limit would buy.
    worth     What a user adds to the objective for each unit of log SINR, μ ρ / (1 + ρ).
    start     The design that the layers begin from (`start.py`). It is made in *rounds*, each of which corrects the
              prices and takes the design that answers them (`priced.py`). A *nudge* is what is learned of a correction.
    exposure  Each listener's share in a user's leakage. It tends to 1 for the one who overhears best.
    finish    The last step, which rescales the columns until every limit holds (`finish.py`).
"""
