"""A square system solved in the order of its blocks, as a flowsheet is solved unit after unit."""

from collections.abc import Callable
from dataclasses import replace

import casadi
import numpy as np

from sosc_pyomo.modeling.casadi_bridge import Program
from sosc_pyomo.modeling.conic import Array
from sosc_pyomo.solvers.ipopt.compiled import CASADI_LOCK, IpoptIterate


def in_blocks(program: Program, solve: Callable[[Program], IpoptIterate]) -> Array | None:
    """x with each block solved from those before it; one that fails keeps its start. None without blocks.

    The whole has already failed. Each half is tried at once, and is halved again only if it fails too.
    """
    rows = np.flatnonzero(program.row_lower == program.row_upper)
    columns = np.flatnonzero(program.lower < program.upper)
    with CASADI_LOCK:
        x, p = program.function.sx_in()
        g = program.function(x, p)[1]
        pattern = casadi.jacobian_sparsity(g[rows.tolist(), 0], x[columns.tolist(), 0])
    if not 1 < len(rows) == len(columns) == casadi.sprank(pattern):
        return None
    count, row_order, column_order, starts = pattern.btf()[:4]
    rows, columns, found = rows[row_order], columns[column_order], program.start.copy()

    def part(first: int, last: int) -> None:
        own_rows, own = rows[starts[first] : starts[last]], columns[starts[first] : starts[last]]
        with CASADI_LOCK:
            at = casadi.SX(casadi.DM(found))
            at[own.tolist()] = unknowns = casadi.SX.sym("x", len(own))
            residual = program.function(at, p)[1][own_rows.tolist(), 0]
            function = casadi.Function("part", [unknowns, p], [casadi.SX(0.0), residual])
        point = solve(
            replace(
                program,
                function=function,
                start=found[own],
                lower=program.lower[own],
                upper=program.upper[own],
                row_lower=program.row_lower[own_rows],
                row_upper=program.row_upper[own_rows],
                row_names=tuple(program.row_names[row] for row in own_rows),
            )
        )
        if point.termination == "solved":
            found[own] = point.x
        elif point.termination == "cancelled":
            raise KeyboardInterrupt
        elif point.termination is None or point.is_out_of_iterations:
            halves(first, last)

    def halves(first: int, last: int) -> None:
        if last - first > 1:
            part(first, middle := (first + last) // 2)
            part(middle, last)

    halves(0, count)
    return found if count > 1 else None
