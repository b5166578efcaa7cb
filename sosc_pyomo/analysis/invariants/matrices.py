"""Matrices of polynomials that lose rank at a common root, and the polynomial that says where."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import reduce
from math import gcd
from operator import add, sub

import numpy as np

from sosc_pyomo.analysis.invariants.points import Polynomial, Witness, variables_in
from sosc_pyomo.analysis.invariants.polytopes import Exponent, resultant_rows

# The nonzero entries of a row, by column.
Row = dict[object, Polynomial]
_WORTH_FACTORING = 40


def coefficients(polynomial: Polynomial, unknowns: Sequence[int]) -> dict[Exponent, Polynomial]:
    """The coefficient of each monomial in the `unknowns`."""
    found: dict[Exponent, Polynomial] = {}
    for exponents, number in polynomial.items():
        rest = list(exponents)
        for j in unknowns:
            rest[j] = 0
        monomial = tuple(exponents[j] for j in unknowns)
        if monomial not in found:
            found[monomial] = polynomial.ring.zero.copy()
        found[monomial][tuple(rest)] = number
    return found


def sylvester(f: Polynomial, g: Polynomial, unknown: int) -> list[Row]:
    """The matrix whose determinant is the resultant of f and g."""
    return [
        {power + shift: entry for (power,), entry in coefficients(one, [unknown]).items()}
        for one, other in ((f, g), (g, f))
        for shift in range(other.degree(unknown))
    ]


def canny_emiris(
    polynomials: Sequence[Polynomial], unknowns: Sequence[int], first: int, rng: np.random.Generator
) -> list[Row]:
    """A square matrix whose determinant is a multiple of the sparse resultant of n + 1 polynomials."""
    terms = [coefficients(polynomial, unknowns) for polynomial in polynomials]
    return [
        {tuple(map(add, monomial, shift)): entry for monomial, entry in terms[i].items()}
        for i, shift in resultant_rows([list(part) for part in terms], first, rng).values()
    ]


class Reducer:
    """Fraction-free elimination that drops every factor which is not zero at the `witness`.

    Only the vanishing of a determinant matters here, so such factors are divided out as they appear.
    That keeps the entries about as small as the answer.
    """

    def __init__(self, witness: Witness) -> None:
        self.witness = witness
        self._divisors: list[Polynomial] = []

    def remainder(
        self, rows: Sequence[Row], *, last: Row | None = None, spared: Collection[object] = ()
    ) -> list[Row]:
        """The rows left when no entry can be a pivot; each entry is then a multiple of a minor.

        No pivot is taken from the `spared` columns, nor from the row `last`, which comes back last.
        """
        rows = [row for row in rows if row] + [last or {}]
        while (place := self._pivot(rows, spared)) is not None:
            pivot_row, column = rows.pop(place[0]), place[1]
            pivot = pivot_row[column]
            self._remember_factors(pivot)
            rows = [self._cleared(row, pivot_row, column) if column in row else row for row in rows]
        return rows

    def factor(
        self, entries: Iterable[Polynomial], wanted: Callable[[Polynomial], bool]
    ) -> Polynomial | None:
        """The smallest irreducible factor that is `wanted`, of the smallest entry that has one."""
        for entry in sorted(filter(None, entries), key=len):
            if wanted(entry) and (found := list(filter(wanted, factors(self._reduced([entry])[0])))):
                return min(found, key=len)
        return None

    def _remember_factors(self, polynomial: Polynomial) -> None:
        """The polynomial is not zero at the witness, so its factors may be divided out later."""
        (rest,) = self._reduced([polynomial])
        if len(rest) > 1:
            self._divisors += factors(rest) if len(rest) <= _WORTH_FACTORING else [rest]

    def _pivot(self, rows: list[Row], spared: Collection[object]) -> tuple[int, object] | None:
        height: dict[object, int] = {}
        for row in rows:
            for column in row:
                height[column] = height.get(column, 0) + 1
        places = [(i, column) for i, row in enumerate(rows[:-1]) for column in row if column not in spared]

        def growth(place: tuple[int, object]) -> tuple[int, int]:
            row, column = rows[place[0]], place[1]
            return len(row[column]) * (height[column] > 1), (height[column] - 1) * sum(map(len, row.values()))

        places.sort(key=growth)
        return next(((i, column) for i, column in places if not self.witness.vanishes(rows[i][column])), None)

    def _cleared(self, row: Row, pivot_row: Row, column: object) -> Row:
        pivot, entry = self._reduced([pivot_row[column], row[column]])
        combined = {key: pivot * value for key, value in row.items() if key != column}
        for key, value in pivot_row.items():
            if key != column:
                combined[key] = combined.get(key, 0) - entry * value
        combined = {key: value for key, value in combined.items() if value}
        return dict(zip(combined, self._reduced(list(combined.values())), strict=True))

    def _reduced(self, entries: list[Polynomial]) -> list[Polynomial]:
        """The entries without the common factors that are known not to vanish."""
        if not entries:
            return entries
        ring = entries[0].ring
        number = gcd(*(coefficient for entry in entries for coefficient in entry.values()))
        lowest = np.min([exponents for entry in entries for exponents in entry], axis=0).tolist()
        lowest = [
            0 if power and self.witness.vanishes(x) else power
            for x, power in zip(ring.gens, lowest, strict=True)
        ]
        if number > 1 or any(lowest):
            entries = [
                entry.new(
                    {tuple(map(sub, powers, lowest)): value // number for powers, value in entry.items()}
                )
                for entry in entries
            ]
        for divisor in self._divisors:
            while (quotients := _quotients(entries, divisor)) is not None:
                entries = quotients
        return entries


def factors(polynomial: Polynomial) -> list[Polynomial]:
    """The distinct irreducible factors, apart from numbers."""
    ring = polynomial.ring
    if not (used := sorted(variables_in(polynomial))):
        return []
    # SymPy factors densely, at a cost for every variable of the ring, and fastest with low degrees first.
    used.sort(key=polynomial.degree)
    small = polynomial.set_ring(ring.clone(symbols=tuple(ring.symbols[j] for j in used)))
    if small.degree(0) == 1:
        # a x + b has no factor but those that a and b share, and one more.
        shared = reduce(lambda a, b: a.gcd(b), coefficients(small, [0]).values())
        return [small.exquo(shared).set_ring(ring), *factors(shared.set_ring(ring))]
    return [factor.set_ring(ring) for factor, _ in small.factor_list()[1]]


def _quotients(entries: list[Polynomial], divisor: Polynomial) -> list[Polynomial] | None:
    """Each entry divided by `divisor`, or None unless it divides all."""
    quotients = []
    for entry in entries:
        ring, rest, quotient, lead = entry.ring, entry.copy(), entry.ring.zero.copy(), max(divisor)
        # The lowest terms must divide as well as the highest, which rules out most divisors at once.
        if ring.monomial_div(min(entry), min(divisor)) is None or entry[min(entry)] % divisor[min(divisor)]:
            return None
        while rest:
            top = max(rest)
            if (monomial := ring.monomial_div(top, lead)) is None or rest[top] % divisor[lead]:
                return None
            number = quotient[monomial] = rest[top] // divisor[lead]
            for exponents, coefficient in divisor.items():
                key = ring.monomial_mul(exponents, monomial)
                rest[key] = rest.get(key, 0) - number * coefficient
                if not rest[key]:
                    del rest[key]
        quotients.append(quotient)
    return quotients
