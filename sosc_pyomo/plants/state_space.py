"""Linear systems in state-space form, and what the plants built on them share."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from sosc_pyomo.errors import InputError, SoscError, listing, require_amount
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.base import PlantData, plain_list
from sosc_pyomo.plants.labelled import Array, Axis, labels_of


class System(Protocol):
    """A `StateSpace`, or a python-control or scipy.signal system of any form."""

    @property
    def dt(self) -> float | None: ...


class StateSpace(NamedTuple):
    """dx/dt = A x + B w and z = C x + D w; with a sampling time `dt`, x[k+1] in place of dx/dt."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None = None

    @classmethod
    def static(cls, D: Array) -> "StateSpace":
        """The gain `D`, with no states."""
        return cls(np.zeros((0, 0)), D[:0], D[:, :0], D)

    @classmethod
    def of_fraction(cls, numerator: Any, denominator: Any) -> "StateSpace":
        """A proper `numerator`(s) / `denominator`(s), whose coefficients are in falling powers of s."""
        bottom, order = np.divide(denominator, denominator[0]), len(denominator) - 1
        top = np.append(np.zeros(order + 1), numerator)[-order - 1 :] / denominator[0]
        A = np.eye(order, k=-1)
        A[:1] = -bottom[1:]
        return cls(A, np.eye(order, 1), (top - top[0] * bottom)[None, 1:], top[None, :1])

    def to_control(self) -> Any:
        """The system as a python-control `StateSpace`."""
        try:
            import control
        except ImportError:
            raise SoscError("python-control is not installed. Run: pip install control") from None
        return control.ss(self.A, self.B, self.C, self.D, self.dt or 0)


def series(first: StateSpace, second: StateSpace) -> StateSpace:
    """The output of `first` drives `second`."""
    A = np.block([[first.A, np.zeros((len(first.A), len(second.A)))], [second.B @ first.C, second.A]])
    B, C = np.vstack([first.B, second.B @ first.D]), np.hstack([second.D @ first.C, second.C])
    return StateSpace(A, B, C, second.D @ first.D, first.dt or second.dt)


def side_by_side(systems: list[StateSpace]) -> StateSpace:
    """Systems in parallel, each with its own inputs and outputs."""
    from scipy.linalg import block_diag

    A, B, C, D = (block_diag(*(getattr(system, name) for system in systems)) for name in "ABCD")
    return StateSpace(A, B, C, D, systems[0].dt)


def connected(system: StateSpace) -> StateSpace:
    """A system of one input and one output, with only the states that lie on a way between the two."""
    from scipy.sparse.csgraph import breadth_first_order

    A, B, C, D, dt = system
    links = np.block([[A, B], [C, 0 * D]]) != 0
    ahead, behind = (
        breadth_first_order(graph, len(A), return_predecessors=False)[1:] for graph in (links.T, links)
    )
    kept = np.intersect1d(ahead, behind)
    return StateSpace(A[np.ix_(kept, kept)], B[kept], C[:, kept], D, dt)


def as_state_space(system: Any) -> StateSpace:
    """A `StateSpace` from one, or from a python-control or scipy.signal system of any form."""
    if isinstance(system, StateSpace):
        return system
    if not hasattr(system, "A") and hasattr(system, "to_ss"):
        try:
            system = system.to_ss()
        except Exception as cause:
            raise InputError(f"The system has no state-space form ({cause}). Give it as one.") from cause
    if not all(hasattr(system, name) for name in StateSpace._fields):
        raise InputError(f"Expected a python-control or scipy.signal system, not {type(system).__name__}.")
    A, B, C, D = (np.atleast_2d(labelled.numbers(name, getattr(system, name))) for name in "ABCD")
    # Both libraries say True for an unspecified sampling time.
    return StateSpace(A, B, C, D, float(system.dt) if system.dt else None)


def sampling_time(dt: Any) -> float | None:
    """None for continuous time, which may also be given as 0."""
    return None if dt is None else require_amount("dt", dt) or None


class LinearPlant(PlantData):
    """A plant of labelled matrices. A subclass lists each one's rows and columns in `MATRICES`."""

    MATRICES: ClassVar[Mapping[str, tuple[str, str]]]
    AXES: ClassVar[Mapping[str, str]] = {
        "states": "x",
        "inputs": "u",
        "disturbances": "d",
        "measurements": "y",
        "outputs": "z",
    }
    # Arguments that most plants lack. While they are zero, `replace` and `to_dict` leave them out.
    # The further names that the constructor takes for a field.
    _SPELLINGS: ClassVar[Mapping[str, str]] = {}
    _RARE: ClassVar[tuple[str, ...]] = ()
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    measurements: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float | None

    def _store(self, given: Mapping[str, Any], required: Iterable[str]) -> dict[str, Axis]:
        """Check and keep the matrices, names and `dt` in `given`. A matrix that is left out is zero."""
        arrays = {
            name: labelled.numbers(name, given[name])
            for name in self.MATRICES
            if name in required or given[name] is not None
        }
        axes = {}
        for axis, prefix in self.AXES.items():
            uses = [(name, side) for name in arrays for side in (0, 1) if self.MATRICES[name][side] == axis]
            name, side = uses[0]
            if arrays[name].ndim > 2:
                raise InputError(f"{name} has shape {arrays[name].shape}, but must be a matrix.")
            size = arrays[name].shape[side] if arrays[name].ndim == 2 else 1
            carried = [labels_of(given[name], side) for name, side in uses if arrays[name].ndim == 2]
            axes[axis] = labelled.make_axis(axis.removesuffix("s"), given[axis], carried, size, prefix)
            if not len(axes[axis]):
                raise InputError(f"{name} is empty. The plant needs at least one {axes[axis].noun}.")
        for name, (rows, columns) in self.MATRICES.items():
            value = given[name]
            if name not in arrays or (arrays[name].ndim == 0 and arrays[name] == 0):
                value = np.zeros((len(axes[rows]), len(axes[columns])))
            vars(self)[name] = labelled.matrix(name, value, axes[rows], axes[columns])
        vars(self).update({name: axis.names for name, axis in axes.items()}, dt=sampling_time(given["dt"]))
        return axes

    @property
    def nx(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def nu(self) -> int:
        """The number of inputs."""
        return len(self.inputs)

    @property
    def ny(self) -> int:
        """The number of measurements."""
        return len(self.measurements)

    def replace(self, **changes: Any) -> Self:
        """A plant with some of the constructor's arguments changed.

        Parameters
        ----------
        changes
            Any of the constructor's arguments.

        Returns
        -------
        Self
            A new one. This one stays as it is.
        """
        replaced = {self._SPELLINGS.get(name) for name in changes}
        kept = {name: value for name, value in self._stated().items() if name not in replaced}
        return type(self)(**(kept | changes))

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments, as plain lists."""
        return {name: plain_list(value) for name, value in self._stated().items() if value is not None}

    def _stated(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._RARE or value.any()}

    def __repr__(self) -> str:
        time = "continuous" if self.dt is None else f"sampled every {self.dt:g}"
        names = "; ".join(f"{axis}: {listing(getattr(self, axis), 5)}" for axis in list(self.AXES)[1:])
        return f"{type(self).__name__}({self.nx} states, {time}; {names})"
