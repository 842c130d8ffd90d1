"""Small matrix operations.

In the subspace, row i of `rows` is 0 beyond column i + `lead`, and they skip that part. The busiest keep several
sums in flight, so that none waits for its last term and each load serves more of them.
"""

from unfolded_isac.algorithm.linear import LOADING
from unfolded_isac.algorithm.loads import SMALL
from unfolded_isac.compiled.lanes import Lane, conj, convert, make_complex, maximum, power, real, sqrt, where
from unfolded_isac.compiled.linking import kernel
from unfolded_isac.compiled.tables import Table, epsilon, tiny, zero


@kernel
def _strips(x: Table) -> tuple[int, int]:
    """Where the strips of four columns end, and then the strip of five that saves a lone column its own pass."""
    five = x.columns > 4 and x.columns % 4 == 1
    return (x.columns & -4) - 4 * five, (x.columns & -4) + five


@kernel
def product(rows: Table, lead: int, x: Table, out: Table) -> Table:
    """out = rows · x."""
    fours, five = _strips(x)
    for i in range(rows.rows):
        length = min(i + lead + 1, rows.columns)
        for c in range(0, fours, 4):
            p = q = r = s = zero(out)
            for m in range(length):
                a = rows[i, m]
                p, q, r, s = p + a * x[m, c], q + a * x[m, c + 1], r + a * x[m, c + 2], s + a * x[m, c + 3]
            out[i, c], out[i, c + 1], out[i, c + 2], out[i, c + 3] = p, q, r, s
        for c in range(fours, five, 5):
            p = q = r = s = t = zero(out)
            for m in range(length):
                a = rows[i, m]
                p, q, r = p + a * x[m, c], q + a * x[m, c + 1], r + a * x[m, c + 2]
                s, t = s + a * x[m, c + 3], t + a * x[m, c + 4]
            out[i, c], out[i, c + 1], out[i, c + 2], out[i, c + 3], out[i, c + 4] = p, q, r, s, t
        for c in range(five, x.columns):
            one = zero(out)
            for m in range(length):
                one += rows[i, m] * x[m, c]
            out[i, c] = one
    return out


@kernel
def subtract_adjoint(base: Table, rows: Table, lead: int, y: Table, out: Table) -> None:
    """out = base − rowsᴴ · y."""
    fours, five = _strips(y)
    for m in range(rows.columns):
        first = max(m - lead, 0)
        for c in range(0, fours, 4):
            p, q, r, s = base[m, c], base[m, c + 1], base[m, c + 2], base[m, c + 3]
            for i in range(first, rows.rows):
                a = conj(rows[i, m])
                p, q, r, s = p - a * y[i, c], q - a * y[i, c + 1], r - a * y[i, c + 2], s - a * y[i, c + 3]
            out[m, c], out[m, c + 1], out[m, c + 2], out[m, c + 3] = p, q, r, s
        for c in range(fours, five, 5):
            p, q, r, s, t = base[m, c], base[m, c + 1], base[m, c + 2], base[m, c + 3], base[m, c + 4]
            for i in range(first, rows.rows):
                a = conj(rows[i, m])
                p, q, r = p - a * y[i, c], q - a * y[i, c + 1], r - a * y[i, c + 2]
                s, t = s - a * y[i, c + 3], t - a * y[i, c + 4]
            out[m, c], out[m, c + 1], out[m, c + 2], out[m, c + 3], out[m, c + 4] = p, q, r, s, t
        for c in range(five, y.columns):
            one = base[m, c]
            for i in range(first, rows.rows):
                one -= conj(rows[i, m]) * y[i, c]
            out[m, c] = one


@kernel
def column_power(x: Table, c: int) -> Lane:
    total = real(zero(x))
    for m in range(x.rows):
        total += power(x[m, c])
    return total


@kernel
def row_power(x: Table, row: int, first: int) -> Lane:
    """Of the entries from column `first` on."""
    total = real(zero(x))
    for n in range(first, x.columns):
        total += power(x[row, n])
    return total


@kernel
def scale_column(x: Table, c: int, factor: Lane) -> None:
    for m in range(x.rows):
        x[m, c] *= factor


@kernel
def weighted_gram(rows: Table, lead: int, prices: Table, gram: Table) -> Table:
    """The lower triangle of gram = Σ_i prices_i rows_iᴴ rows_i."""
    for m in range(rows.columns):
        for a in range(0, m + 1, 4):
            b, c, d = min(a + 1, m), min(a + 2, m), min(a + 3, m)
            p = q = r = s = zero(gram)
            for i in range(max(m - lead, 0), rows.rows):
                w = prices[i] * conj(rows[i, m])
                p, q, r, s = p + w * rows[i, a], q + w * rows[i, b], r + w * rows[i, c], s + w * rows[i, d]
            gram[m, a], gram[m, b], gram[m, c], gram[m, d] = p, q, r, s
    return gram


@kernel
def factorise(matrix: Table, load: Table) -> Table:
    """Turn the lower triangle into L, with L Lᴴ = matrix + diag(load). The diagonal holds the reciprocals of L's.

    Each load is raised by what covers the matrix's rounding.
    """
    last = matrix.rows - 1
    for j in range(0, matrix.rows, 2):  # columns j and e together
        e = min(j + 1, last)
        unit_j, between, unit_e = _corner(matrix, load, j, e)
        for a in range(e + 1, matrix.rows, 3):
            b, c = min(a + 1, last), min(a + 2, last)
            aj, bj, cj = matrix[a, j], matrix[b, j], matrix[c, j]
            ae, be, ce = matrix[a, e], matrix[b, e], matrix[c, e]
            for k in range(j):
                one, other = conj(matrix[j, k]), conj(matrix[e, k])
                aj, bj, cj = aj - matrix[a, k] * one, bj - matrix[b, k] * one, cj - matrix[c, k] * one
                ae, be, ce = ae - matrix[a, k] * other, be - matrix[b, k] * other, ce - matrix[c, k] * other
            aj, bj, cj = aj * unit_j, bj * unit_j, cj * unit_j
            matrix[a, j], matrix[b, j], matrix[c, j] = aj, bj, cj
            ae, be, ce = ae - aj * conj(between), be - bj * conj(between), ce - cj * conj(between)
            matrix[a, e], matrix[b, e], matrix[c, e] = ae * unit_e, be * unit_e, ce * unit_e
    return matrix


@kernel
def _corner(matrix: Table, load: Table, j: int, e: int) -> tuple[Lane, Lane, Lane]:
    """Set and return the entries [j, j], [e, j] and [e, e] of `factorise`. e is the next column, or j if none is."""
    first, between, second = real(matrix[j, j]), matrix[e, j], real(matrix[e, e])
    rounding = LOADING * epsilon(matrix)
    load_j, load_e = load[j] + rounding * first, load[e] + rounding * second
    for k in range(j):
        first, second = first - power(matrix[j, k]), second - power(matrix[e, k])
        between -= matrix[e, k] * conj(matrix[j, k])
    unit_j = 1 / sqrt(maximum(first, 0) + load_j)
    between *= unit_j
    unit_e = 1 / sqrt(maximum(second - power(between), 0) + load_e)
    matrix[e, j], matrix[e, e], matrix[j, j] = between, unit_e, unit_j
    return unit_j, between, unit_e


@kernel
def forward(factor: Table, x: Table) -> None:
    """x = L⁻¹ x."""
    for i in range(factor.rows):
        unit = real(factor[i, i])
        for c in range(0, x.columns & -4, 4):
            p, q, r, s = x[i, c], x[i, c + 1], x[i, c + 2], x[i, c + 3]
            for k in range(i):
                a = factor[i, k]
                p, q, r, s = p - a * x[k, c], q - a * x[k, c + 1], r - a * x[k, c + 2], s - a * x[k, c + 3]
            x[i, c], x[i, c + 1], x[i, c + 2], x[i, c + 3] = p * unit, q * unit, r * unit, s * unit
        for c in range(x.columns & -4, x.columns):
            one = x[i, c]
            for k in range(i):
                one -= factor[i, k] * x[k, c]
            x[i, c] = one * unit


@kernel
def backward(factor: Table, x: Table) -> None:
    """x = L⁻ᴴ x."""
    for k in range(factor.rows - 1, -1, -1):
        unit = real(factor[k, k])
        for c in range(0, x.columns & -4, 4):
            p, q, r, s = x[k, c], x[k, c + 1], x[k, c + 2], x[k, c + 3]
            for i in range(factor.rows - 1, k, -1):
                a = conj(factor[i, k])
                p, q, r, s = p - a * x[i, c], q - a * x[i, c + 1], r - a * x[i, c + 2], s - a * x[i, c + 3]
            x[k, c], x[k, c + 1], x[k, c + 2], x[k, c + 3] = p * unit, q * unit, r * unit, s * unit
        for c in range(x.columns & -4, x.columns):  # by the factor's rows, so that no sum waits for the one before
            solved = x[k, c] = x[k, c] * unit
            for i in range(k):
                x[i, c] -= conj(factor[k, i]) * solved


@kernel
def solve_loaded(matrix: Table, load: Table, right: Table) -> None:
    """right = (matrix + diag(load))⁻¹ right. The matrix is used up."""
    forward(factorise(matrix, load), right)
    backward(matrix, right)


@kernel
def solve_dominant(system: Table) -> None:
    """Solve a diagonally dominant [K,K+1] system, whose last column is the right side and becomes the solution."""
    size = system.rows
    for j in range(size):
        inverse = 1 / system[j, j]
        for k in range(j + 1, size + 1):
            system[j, k] *= inverse
        for i in range(size):
            if i != j:
                for k in range(j + 1, size + 1):
                    system[i, k] -= system[i, j] * system[j, k]


@kernel
def make_mirror(table: Table, m: int) -> Lane:
    """Turn row m, from column m on, into the v for which I − vᴴv leaves only its first entry. Returns that entry."""
    head, length = table[m, m], sqrt(row_power(table, m, m))
    size = sqrt(power(head))
    entry = where(size > tiny(table), head / size, make_complex(1, 0 * size)) * -length
    table[m, m] = head - entry
    scale = where(length > SMALL, 1 / sqrt(length * (length + size)), 0)
    for n in range(m, table.columns):
        table[m, n] *= scale
    return entry


@kernel
def reflect(mirrors: Table, m: int, table: Table, first: int) -> None:
    """Apply mirror m to the rows from `first` on, two at a time."""
    for a in range(first, table.rows, 2):
        b, one, other = min(a + 1, table.rows - 1), zero(table), zero(table)
        for n in range(m, table.columns):
            one, other = one + table[a, n] * conj(mirrors[m, n]), other + table[b, n] * conj(mirrors[m, n])
        for n in range(m, table.columns):
            table[a, n], table[b, n] = table[a, n] - one * mirrors[m, n], table[b, n] - other * mirrors[m, n]


@kernel
def adjoint(rows: Table, out: Table) -> Table:
    for i in range(rows.rows):
        for m in range(rows.columns):
            out[m, i] = conj(rows[i, m])
    return out


@kernel
def outer(left: Table, right: Table, out: Table) -> Table:
    """out = left · rightᴴ."""
    for i in range(left.rows):
        for j in range(right.rows):
            total = zero(out)
            for m in range(left.columns):
                total += left[i, m] * conj(right[j, m])
            out[i, j] = total
    return out


@kernel
def identity(out: Table) -> Table:
    for i in range(out.rows):
        for j in range(out.columns):
            out[i, j] = int(i == j)
    return out


@kernel
def trace(matrix: Table) -> Lane:
    total = real(zero(matrix))
    for i in range(matrix.rows):
        total += real(matrix[i, i])
    return total


@kernel
def dot(row: Table, vector: Table) -> Lane:
    """Of reals [1,n] and [n], in the precision of the `vector`."""
    p = q = r = s = zero(vector)
    for n in range(0, row.columns & -4, 4):
        p, q = p + convert(row[0, n], p) * vector[n], q + convert(row[0, n + 1], p) * vector[n + 1]
        r, s = r + convert(row[0, n + 2], p) * vector[n + 2], s + convert(row[0, n + 3], p) * vector[n + 3]
    for n in range(row.columns & -4, row.columns):
        p += convert(row[0, n], p) * vector[n]
    return (p + q) + (r + s)
