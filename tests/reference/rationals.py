"""Derive the fits of K₀ and K₁ in pyro_nig/special: python -m tests.reference.rationals"""

from mpmath import mp

DEGREE = 9


def interpolate(order):
    """Return P and Q, lowest power first, with P(y) / Q(y) = √x eˣ K(x) for y = 1/x in (0, 1]."""
    with mp.workdps(60):
        count = 2 * DEGREE + 1
        rows, values = [], []
        for k in range(count):
            # Chebyshev points, drawn towards the singularity at y = 0.
            y = mp.sin(mp.pi * (k + 0.5) / (2 * count)) ** 2
            y = y / (3 - 2 * y)
            value = mp.besselk(order, 1 / y) * mp.exp(1 / y) / mp.sqrt(y)
            powers = [y**j for j in range(DEGREE + 1)]
            rows.append(powers + [-value * power for power in powers[1:]])
            values.append(value)
        solution = [float(c) for c in mp.lu_solve(mp.matrix(rows), mp.matrix(values))]
    return solution[: DEGREE + 1], [1.0, *solution[DEGREE + 1 :]]


def kernel_polynomial(order, terms=24, shift=0.6):
    """√x eˣ K(x) from x = 1/4 on, in the variable that native/density.h describes."""

    def scaled(position):
        root = 2 * (0.5 + shift) / (position + 1) - shift
        return root * mp.exp(root**2) * mp.besselk(order, root**2)

    with mp.workdps(60):
        return [float(c) for c in reversed(mp.chebyfit(scaled, [-1, 1], terms))]


if __name__ == "__main__":
    for order in (0, 1):
        print(*interpolate(order), sep="\n")
    for order in (0, 1):
        print(kernel_polynomial(order))
