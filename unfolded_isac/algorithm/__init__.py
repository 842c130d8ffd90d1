"""The algorithms, in PyTorch. With the paper open, begin at `nqt.py`, which is its Algorithm 2.

A design is made in four stages: `subspace.py` changes the coordinates, `start.py` makes a first design, layers of
`nqt.py` or `preconditioned.py` improve it, and `finish.py` rescales it until every limit holds.

The paper's symbols are kept inside formulas. A few words are our own:

    scene     A batch of problems in the coordinates and units that the algorithms work in (`subspace.py`).
    sent      What the array sends, X = [W, V]: K + D *columns*, the users' beams and then the beams of artificial
              noise. The paper has one noise beam, n.
    row       A direction or a channel along which a limit bounds the power.
    group     The rows that one limit reads together: mostly one, and otherwise two polarisations or a listener's
              antennas (`groups.py`). *Lit* groups must be sensed or may overhear, like the paper's targets.
              *Ceilings* must get little power, like its beam edges (`system/rows.py`).
    held      Some rows depend on the design, such as a user's behind its combiner. A layer holds them fixed, and the
              next one chooses them again (`holding.py`).
    load      How much of a limit a design uses: 1 is all of it (`loads.py`).
    masking   The artificial noise and the receiver's own noise at a listener, which hide the beams from it.
    price     A Lagrange multiplier: the rate that one more unit of a limit would buy.
    worth     What a user adds to the objective for each unit of log SINR, μ ρ / (1 + ρ).
    round     One correction of the start's prices, with the design that is cheapest at them (`priced.py`). A *nudge* is
              what a network adds to that correction.
    exposure  Each listener's share in a user's leakage. It tends to 1 for the one who overhears best.
"""
