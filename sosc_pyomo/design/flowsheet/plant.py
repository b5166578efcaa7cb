"""A `NonlinearPlant` from a flowsheet, with the candidates that its streams offer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.expr import identify_variables
from pyomo.network import Arc, Port

from sosc_pyomo.design.flowsheet.amounts import read_amount, read_Wd
from sosc_pyomo.design.flowsheet.streams import KINDS, StreamCandidate, candidates_in, streams_of
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.units import UnitReader
from sosc_pyomo.errors import InputError, listing, suggestion
from sosc_pyomo.modeling.expressions import value_of
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.plants.labelled import Array, Data
from sosc_pyomo.plants.nonlinear import Components, NonlinearPlant, named, require_model
from sosc_pyomo.plants.time_domain import find_time, flowsheet_times, split_time
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.run import as_one_run

if TYPE_CHECKING:
    from pyomo.dae import ContinuousSet

Amount = float | str
USUAL_ERRORS: dict[str, Amount] = {"temperature": 0.5, "pressure": "0.5%", "flow": "2%", "composition": "2%"}
# An analyser does not read a smaller fraction, or a purity as close to 1.
_TRACE = 1e-4
_SAME = 1e-7
# A stream with less than this share of the largest flow is empty.
_NO_FLOW = 1e-7


@as_one_run(limited=True)
def from_flowsheet(
    model: BlockData,
    *,
    inputs: Components,
    disturbances: Components = (),
    Wd: Amount | Sequence[Amount] | Mapping[str, Amount] | None = None,
    errors: Mapping[str, Amount | None] | None = None,
    measurements: Components = (),
    cost: Mapping[str, float] | None = None,
    outputs: Components = None,
    Wz: Data = 1.0,
    time: ContinuousSet | Literal["auto"] | None = "auto",
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
) -> NonlinearPlant:
    """A plant whose candidate measurements are those of a flowsheet's streams.

    Each pyomo.network Arc offers its temperature, pressure, total flow and composition, as "s05.T", "s05.P",
    "s05.F" and "s05.x[benzene]" (or "s05.c[NaOH]" for a concentration). A quantity that several streams
    repeat counts once, under the first stream's name. Fractions below 1e-4 and empty streams are left out.
    To tell all that, the plant is optimized once here; the model itself is not changed.

    Parameters
    ----------
    model
        An initialized IDAES, WaterTAP or other Pyomo flowsheet, with the cost of operation as its objective.
    inputs
        All the handles that can really be moved, as a list of Vars or {name: Var}. A fixed one is freed,
        within its bounds. `operating_point` and the report say which of them go to limits.
    disturbances
        Vars or mutable Params, as a list or {name: component}.
    Wd
        Their sizes: {name: size}, a list, or one for all. A size is a number, or a share such as "2%".
    errors
        The measurement errors, by kind ("temperature", "pressure", "flow", "composition") or by a
        measurement's name, which comes first. Each is a number in the model's units, or a share of the
        value at the optimum. None leaves that kind or name out. The defaults are 0.5, "0.5%", "2%" and "2%".
    measurements
        Further candidates, as for `NonlinearPlant`; each needs its own entry in `errors`. A Port, such as a
        product that has no Arc, stands for all that its stream offers.
    cost
        The sensors' prices, by kind or by name.
    outputs, Wz, time
        As for `NonlinearPlant`.
    solver, time_limit
        For the optimization here, as for `linearize`.

    Returns
    -------
    NonlinearPlant
        For `study`, `operating_point`, `linearize` and `validate`. Its `units` has each candidate's unit.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo.network import Arc, Port
    >>> import sosc_pyomo as sp
    >>> m = pyo.ConcreteModel()
    >>> m.feed, m.duty = pyo.Param(initialize=2.0, mutable=True), pyo.Var(initialize=10)
    >>> m.T, m.T_tank = pyo.Var(initialize=300), pyo.Var(initialize=300)
    >>> m.heater = pyo.Constraint(expr=m.feed * (m.T - 300) == m.duty)
    >>> m.outlet, m.inlet = Port(initialize={"temperature": m.T}), Port(initialize={"temperature": m.T_tank})
    >>> m.s01 = Arc(source=m.outlet, destination=m.inlet)
    >>> pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    >>> m.cost = pyo.Objective(expr=m.duty + (m.T_tank - 320) ** 2)
    >>> sp.from_flowsheet(m, inputs=[m.duty], disturbances=[m.feed], Wd="5%")
    NonlinearPlant(1 measurements: s01.T; inputs: duty; disturbances: feed)
    """
    domain = find_time(require_model(model), time)[0]
    if unexpanded := [arc.name for arc in model.component_data_objects(Arc, active=True)]:
        raise InputError(
            f"The Arcs {listing(unexpanded, 4)} are not expanded. First call "
            'pyo.TransformationFactory("network.expand_arcs").apply_to(model).'
        )
    if not isinstance(errors := {} if errors is None else errors, Mapping):
        raise InputError(
            f'errors must be a mapping such as {{"temperature": 0.5, "flow": "2%"}}, not {errors!r}.'
        )
    d = named("disturbance", disturbances, domain)
    Wd = read_Wd(Wd, {name: value_of(part) for name, part in d.items()})
    offered, added = _candidates(model, measurements, domain)
    for argument, given in (("errors", errors), ("cost", cost or {})):
        for name in given:
            if name not in (known := [*KINDS, *added, *offered]):
                raise InputError(
                    f"{argument}: unknown kind or measurement {name!r}. {suggestion(name, known)}"
                )
    errors = USUAL_ERRORS | dict(errors)
    if unknown := [name for name in added if name not in errors]:
        raise InputError(
            f"errors has no entry for {listing(unknown)}. Give each added measurement its error."
        )

    candidates = {name: StreamCandidate(part) for name, part in added.items()} | offered
    candidates = {name: part for name, part in candidates.items() if _own(errors, name, part) is not None}
    if not candidates:
        raise InputError(
            "No candidate measurement is left: no Port has a member called temperature, pressure, flow..., "
            "mole_frac..., mass_frac... or conc..., or errors leaves them all out. Give measurements=."
        )
    roles: dict[str, Any] = {
        "inputs": inputs if named("input", () if inputs is None else inputs, domain) else None
    }
    roles |= {"disturbances": d, "Wd": Wd, "time": time}
    everything = {name: part.expression for name, part in candidates.items()}
    nominal = Nominal(NonlinearPlant(model, measurements=everything, Wn=0.0, **roles), solver)
    y, units = dict(zip(candidates, nominal.y.tolist(), strict=True)), UnitReader(nominal).by_name()
    # A share of a value that is zero, or is so but for rounding, would make a perfect sensor.
    for name, size in zip(candidates, nominal.measurement_size, strict=True):
        y[name] *= abs(y[name]) > 1e-10 * size
    unreadable = {
        name for name, part in candidates.items() if not y[name] and isinstance(_own(errors, name, part), str)
    }
    streams = _distinct(nominal, candidates, keep={*added, *errors}, unreadable=unreadable)
    plant = NonlinearPlant(
        model,
        measurements={name: everything[name] for name in streams},
        Wn=[_error(name, _own(errors, name, candidates[name]), y[name]) for name in streams],
        cost=None if cost is None else [_price(cost, name, candidates[name]) for name in streams],
        outputs=outputs,
        Wz=Wz,
        units={name: unit for name, unit in units.items() if name in streams or name not in candidates},
        **roles,
    )
    vars(plant).update(_streams=streams)
    return plant


def _candidates(
    model: Any, measurements: Components, time: Any
) -> tuple[dict[str, StreamCandidate], dict[str, Any]]:
    """What the streams offer that the equations determine, and the user's own measurements."""
    ports, others = streams_of(model), measurements
    if isinstance(measurements, Mapping) and not hasattr(measurements, "is_indexed"):
        ports |= {str(name): part for name, part in measurements.items() if _is_port(part)}
        others = {name: part for name, part in measurements.items() if not _is_port(part)}
    elif isinstance(measurements, list | tuple) or _is_port(measurements):
        parts = [measurements] if _is_port(measurements) else measurements
        ports |= {
            f"{part.parent_block().local_name}.{part.local_name}": part for part in parts if _is_port(part)
        }
        others = [part for part in parts if not _is_port(part)]
    added = named("measurement", others, time)

    problem = Problem(model)
    rows = [*problem.constraints, *([] if problem.objective is None else [problem.objective])]
    used = {id(x): x for row in rows for x in identify_variables(row.expr, include_fixed=False)}
    determined = {split_time(x, time)[0] for x in used.values()}
    times = flowsheet_times(model) or ([] if time is None else [time])
    offered = {
        name: candidate
        for stream, port in ports.items()
        for candidate in candidates_in(port, times)
        if (name := f"{stream}.{candidate.symbol}") not in added
        and all(
            split_time(x, time)[0] in determined
            for x in identify_variables(candidate.expression, include_fixed=False)
        )
    }
    return offered, added


def _distinct(
    nominal: Nominal, candidates: Mapping[str, StreamCandidate], keep: set[str], unreadable: set[str]
) -> dict[str, tuple[str, ...]]:
    """The candidates that can be read, each with the later ones that are the same quantity.

    Two are the same if they agree in value, and in their response to every handle and disturbance.
    """
    optimum, names, nd = nominal.optimum, list(candidates), len(nominal.d)
    moves = np.block([[optimum.moves, optimum.forced], [np.zeros((nd, optimum.moves.shape[1])), np.eye(nd)]])
    reach = np.abs(moves[: len(optimum.x)] / optimum.size[:, None]).max(axis=0)
    with np.errstate(invalid="ignore"):
        behaviour = np.column_stack([nominal.y, nominal.gains(moves) / np.where(reach > 0, reach, 1.0)])
    flows = {
        names[k].removesuffix(".F"): abs(y)
        for k, y in enumerate(nominal.y)
        if candidates[names[k]].symbol == "F"
    }
    empty = [stream for stream, flow in flows.items() if flow <= _NO_FLOW * max(flows.values())]

    kept: dict[int, list[str]] = {}
    for k, (name, candidate) in enumerate(candidates.items()):
        is_trace = candidate.is_fraction and min(abs(nominal.y[k]), abs(1 - nominal.y[k])) <= _TRACE
        is_absent = name in unreadable or any(name.startswith(f"{stream}.") for stream in empty)
        if name not in keep and (is_trace or is_absent or not np.isfinite(behaviour[k]).all()):
            continue
        of_kind = (j for j in kept if candidates[names[j]].symbol in (candidate.symbol, ""))
        first = (
            None if name in keep else next((j for j in of_kind if _agree(behaviour[j], behaviour[k])), None)
        )
        if first is None:
            kept[k] = []
        else:
            kept[first].append(name)
    return {names[k]: tuple(others) for k, others in kept.items()}


def _agree(one: Array, other: Array) -> bool:
    return bool(np.abs(one - other).max() <= _SAME * np.abs(one).max())


def _own(given: Mapping[str, Any], name: str, candidate: StreamCandidate) -> Any:
    return given.get(name, given.get(candidate.kind))


def _error(name: str, given: Amount, value: float) -> float:
    if isinstance(given, str) and value == 0:
        raise InputError(f"errors gives {name} {given!r} of a value that is zero. Give it a number.")
    return read_amount(f"The error of {name}", given, value)


def _price(cost: Mapping[str, float], name: str, candidate: StreamCandidate) -> float:
    if (price := _own(cost, name, candidate)) is None:
        raise InputError(
            f"cost has no price for {name}. Give one for it, or for the kind {candidate.kind!r}."
        )
    return float(price)


def _is_port(part: Any) -> bool:
    return getattr(part, "ctype", None) is Port and not part.is_indexed()
