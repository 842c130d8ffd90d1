"""The Fisher information in the targets' echo, in double precision. `slopes` [A,Q·Q] holds each matrix as a row."""

from unfolded_isac.compiled.arena import Arena, complexes, reals
from unfolded_isac.compiled.lanes import conj, convert, real
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.mirror.linear import identity, product, solve_loaded, trace
from unfolded_isac.compiled.tables import Table, fill, reshaped, tiny, zero
from unfolded_isac.system.echo import RIDGE


@kernel
def fisher_matrix(arena: Arena, slopes: Table, fields: Table) -> Table:
    """[A,A], from the `fields` [Q,C] of a design along the echo's rows, in any precision."""
    width, unknowns = fields.rows, slopes.rows
    exact = complexes(arena, width, fields.columns)
    for q in range(width):
        for c in range(fields.columns):
            exact[q, c] = convert(fields[q, c], arena)
    changes = complexes(arena, unknowns * width, fields.columns)
    jacobian = reshaped(product(reshaped(slopes, unknowns * width), width, exact, changes), unknowns)
    fisher = reals(arena, unknowns, unknowns)
    for a in range(unknowns):
        for b in range(a + 1):
            total = zero(fisher)
            for i in range(jacobian.columns):
                total += real(jacobian[a, i] * conj(jacobian[b, i]))
            fisher[a, b] = fisher[b, a] = total
    return fisher


@kernel
def worst_mixtures(arena: Arena, slopes: Table, fields: Table, targets: int) -> Table:
    """Σ_a ν_a slopes[a] for each target in turn, [J·Q,Q], at the ν that leaves these `fields` the least power."""
    fisher = fisher_matrix(arena, slopes, fields)
    unit, inverse = 1 / (trace(fisher) + tiny(fisher) ** 0.5), identity(reals(arena, fisher.rows, targets))
    for a in range(fisher.rows):
        for b in range(a + 1):
            fisher[a, b] *= unit
    solve_loaded(fisher, fill(reals(arena, fisher.rows, 1), RIDGE), inverse)
    mixtures = fill(complexes(arena, targets, slopes.columns), 0)
    for j in range(targets):
        for a in range(slopes.rows):
            nu = inverse[a, j] / inverse[j, j]
            for i in range(slopes.columns):
                mixtures[j, i] += nu * slopes[a, i]
    return reshaped(mixtures, targets * fields.rows)
