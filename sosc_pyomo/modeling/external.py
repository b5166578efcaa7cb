"""Calls of Pyomo's ExternalFunctions, such as cubic roots and steam tables, as CasADi functions.

Each function gives its own exact first and second derivatives. CasADi keeps no reference to a callback,
so whoever holds an expression must hold its `ExternalCall`s too. They do not pickle.
"""

from collections.abc import Sequence
from threading import RLock
from typing import Any

import casadi
import numpy as np

from sosc_pyomo.errors import InputError
from sosc_pyomo.modeling.conic import Array

# A compiled library may keep state of its own, and so may not be entered twice at once.
_LOCK = RLock()


class ExternalCall:
    """One call in a model. `operands` are constants, text or CasADi expressions; `value` is its result."""

    def __init__(self, function: Any, operands: Sequence[Any]) -> None:
        self.name, self._function, self._arguments = function.name, function, list(operands)
        self._fixed = [not isinstance(operand, casadi.SX) for operand in operands]
        self._varying = np.flatnonzero(np.logical_not(self._fixed))
        low, high = (
            np.minimum.outer(self._varying, self._varying),
            np.maximum.outer(self._varying, self._varying),
        )
        self._triangle = (low + high * (high + 1) // 2).ravel()
        self._latest: tuple[bytes | None, tuple[Any, ...]] = None, ()
        self.inputs = casadi.vertcat(*(operands[k] for k in self._varying.tolist()))
        self._callback = _Derivative(self, 0)
        self.value = self._callback(self.inputs)

    def require_derivatives(self, at: Array) -> None:
        """Raise `InputError` if the function cannot give them at all, which a solver would take for NaN."""
        try:
            self._evaluate(at)
        except (ArithmeticError, ValueError):
            return
        except Exception as cause:
            raise InputError(
                f"{self.name} is an external function that gives no first and second derivatives ({cause}). "
                "A compiled one needs its library, which for IDAES comes from `idaes get-extensions`. For "
                "a Python function, give gradient= and hessian=, or fgh=."
            ) from None

    def derivative(self, order: int, at: Array) -> Any:
        """The value, gradient or Hessian; NaN outside the function's domain, so that a solver steps back."""
        with _LOCK:
            if (key := at.tobytes()) != self._latest[0]:
                try:
                    self._latest = key, self._evaluate(at)
                except (ArithmeticError, ValueError, TypeError, RuntimeError):
                    self._latest = key, (np.nan,) * 3
            return self._latest[1][order]

    def _evaluate(self, at: Array) -> tuple[float, Array, Array]:
        arguments = self._arguments.copy()
        for position, value in zip(self._varying, at.tolist(), strict=True):
            arguments[position] = value
        f, g, h = self._function.evaluate_fgh(arguments, self._fixed, 2)
        return float(f), np.array(g, dtype=float)[self._varying], np.array(h, dtype=float)[self._triangle]


class _Derivative(casadi.Callback):
    """The value, for `order` 0, or a Jacobian as CasADi lays it out: one block for each output and input.

    Its inputs are the argument and then the outputs of the lower orders, on which nothing depends.
    """

    def __init__(self, call: ExternalCall, order: int, name: str = "external") -> None:
        super().__init__()
        self._call, self._order, n = call, order, call.inputs.numel()
        dense, empty = casadi.Sparsity.dense, casadi.Sparsity
        self._inputs = [dense(n, 1), empty(1, 1), empty(1, n)][: order + 1]
        self._outputs = [[dense(1, 1)], [dense(1, n)], [dense(n, n), empty(n, 1)]][order]
        self._next: list[_Derivative] = []
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, position: int) -> Any:
        return self._inputs[position]

    def get_sparsity_out(self, position: int) -> Any:
        return self._outputs[position]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        if results[0] is not None:
            np.frombuffer(results[0])[:] = self._call.derivative(self._order, np.frombuffer(arguments[0]))
        return 0

    def has_jacobian(self) -> bool:
        return self._order < 2

    def get_jacobian(self, name: str, *_: Any) -> Any:
        self._next.append(_Derivative(self._call, self._order + 1, name))
        return self._next[-1]
