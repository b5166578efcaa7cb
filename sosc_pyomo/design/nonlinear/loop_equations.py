"""The nonlinear plant under PI control, as differential and algebraic equations, and their integration."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import casadi
import numpy as np

from sosc_pyomo.design.nonlinear.designs import Override
from sosc_pyomo.design.nonlinear.dynamics import Dynamics
from sosc_pyomo.errors import InputError
from sosc_pyomo.modeling.casadi_bridge import flat
from sosc_pyomo.modeling.newton import Equations, compile_system
from sosc_pyomo.plants.delayed import delay_line
from sosc_pyomo.plants.labelled import Array, Axis
from sosc_pyomo.plants.pi_controller import PIController

_INTEGRATOR = {
    "reltol": 1e-8,
    "abstol": 1e-10,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}
# Where the limits are looked at, in shares of the interval. A step excites modes that are far faster than
# that.
_BETWEEN_SAMPLES = np.linspace(0, 1, 5)[1:]
_AFTER_A_STEP = np.union1d(np.geomspace(1e-6, 1, 61)[:-1], np.linspace(0, 1, 34)[1:])


class OverrideLoop(NamedTuple):
    """A controller that takes an input over, by min if its limit's gain is positive and else by max.

    `kp` and `ki` are magnitudes. One that has neither clamps the input itself.
    """

    override: Override
    kp: float
    ki: float


class LoopEquations:
    """ds/dt = f(s, w, p) and 0 = g(s, w, p), in scaled deviations from the nominal optimum.

    s holds the plant's states, the integral part of each controller, and any lagged and delayed variables.
    w holds the algebraic variables, the rates and the inputs. p holds the disturbances, a flag that is 1
    while sampled loops hold their inputs, and those inputs.

    Where an input has selectors, each of its controllers' integral parts also tracks the input
    (back-calculation). One that is not in charge then rests a little way off, and takes over when its error
    changes sign.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        loops: PIController,
        setpoints: Array | None,
        lag: float,
        overrides: Sequence[OverrideLoop] = (),
        gains: Array | None = None,
        delays: tuple[Mapping[str, float], Mapping[str, float]] = ({}, {}),
    ) -> None:
        nominal, inputs = dynamics.nominal, list(dynamics.inputs.values())
        optimum, nu, self._dt = nominal.optimum, len(inputs), loops.dt
        rows = Axis("measurement", tuple(nominal.plant.measurements)).positions(loops.measurements, "loops")
        sizes = {"states": len(dynamics.states), "integral": nu + len(overrides)}
        sizes |= {"lagged": sizes["integral"] if lag else 0}
        sizes |= {"algebraic": len(dynamics.algebraic), "rate": len(dynamics.rate_size), "u": nu}
        sizes |= {"d": len(nominal.d), "holding": 1, "held": nu}
        parts = [casadi.SX.sym(name, size) for name, size in sizes.items()]
        states, integral, lagged, algebraic, rate, u, d, holding, held = parts

        lines = _DelayLines()
        applied = casadi.vertcat(
            *(lines.delayed(u[i], delays[0].get(name, 0.0)) for i, name in enumerate(loops.inputs))
        )
        slack = -flat(dynamics.function(optimum.x, 0, nominal.d)[4])
        for (row, i, gain, back_off, *_), *settings in overrides:
            if not any(settings) and delays[0].get(loops.inputs[i]):
                # The line's ripple must not carry a clamped input past its bound.
                room = (slack[row] - back_off) / optimum.size[inputs[i]]
                applied[i] = casadi.fmin(applied[i], room) if gain > 0 else casadi.fmax(applied[i], -room)
        order = np.argsort([*dynamics.states, *dynamics.algebraic, *inputs]).tolist()
        x = (
            casadi.DM(optimum.x)
            + casadi.DM(optimum.size) * casadi.vertcat(states, algebraic, applied)[order, 0]
        )
        residual, y, z, cost, limits = dynamics.function(x, rate * casadi.DM(dynamics.rate_size), d)
        measured = (y - casadi.DM(nominal.y))[rows, 0]
        late = np.array([delays[1].get(name, 0.0) for name in loops.measurements])
        change, read = casadi.mtimes(casadi.DM(loops.H), measured), casadi.SX.zeros(nu)
        for delay, i in product(np.unique(late), range(nu)):
            if (weights := loops.H[i] * (late == delay)).any():
                read[i] += lines.delayed(casadi.dot(casadi.DM(weights), measured), delay)
        offset = casadi.DM(np.zeros(nu) if setpoints is None else setpoints - loops.H @ nominal.y[rows])
        # An override holds its limit's g, less the nominal one, at this setpoint.
        kept = [each.override.row for each in overrides]
        for (row, *_, sensor), *settings in overrides:
            delay = delays[1].get(sensor, 0.0) * any(settings)
            read = casadi.vertcat(read, lines.delayed(limits[row] + slack[row], delay))
        offset = casadi.vertcat(
            offset, casadi.DM(slack[kept] - [each.override.back_off for each in overrides])
        )
        error = offset - (lagged if lag else read)

        own = [*range(nu), *(each.override.loop for each in overrides)]
        size, signs = optimum.size[inputs][own], np.sign([each.override.gain for each in overrides])
        kp = np.append(loops.kp, signs * [each.kp for each in overrides]) / size
        ki = np.append(loops.ki, signs * [each.ki for each in overrides]) / size
        asked = casadi.DM(kp) * error + integral
        passed, winner = asked[:nu, 0], casadi.SX(casadi.DM(np.arange(nu)))
        for k, (override, *settings) in enumerate(overrides, start=nu):
            i, sign = override.loop, float(signs[k - nu])
            asked[k] = asked[k] if any(settings) else sign * offset[k] / size[k]
            takes_over = sign * (passed[i] - asked[k]) > 0
            passed[i], winner[i] = (
                casadi.if_else(takes_over, asked[k], passed[i]),
                casadi.if_else(takes_over, k, winner[i]),
            )
        steady = np.append(
            np.ones(nu) if gains is None else gains, [abs(each.override.gain) for each in overrides]
        )
        tracking = np.minimum(
            _tracking_rates(kp, ki, own, nu, steady * size), 1 / loops.dt if loops.dt else np.inf
        )

        s = casadi.vertcat(states, integral, lagged, *lines.states)
        w, p = (casadi.vertcat(*parts[start : start + 3]) for start in (3, 6))
        f = casadi.vertcat(
            rate[dynamics.rates, 0],
            (1 - holding) * (casadi.DM(ki) * error + casadi.DM(tracking) * (u[own, 0] - asked)),
            (read - lagged) / lag if lag else lagged,
            *lines.rates,
        )
        g = casadi.vertcat(residual, u - holding * held - (1 - holding) * passed)
        self._equations = {"x": s, "z": w, "p": p, "ode": f, "alg": g}
        self._system = Equations(compile_system(g, w, casadi.vertcat(s, p), f))
        asked_for = casadi.DM(optimum.x[inputs]) + casadi.DM(optimum.size[inputs]) * u
        self._report = casadi.Function(
            "report", [s, w, p], [asked_for, offset[:nu, 0] - change, z, cost, limits, winner]
        )
        self._integrals, self._nu = slice(sizes["states"], sizes["states"] + len(own)), nu
        self._rest = np.zeros(s.numel()), np.zeros(w.numel()), np.append(nominal.d, np.zeros(1 + nu))
        waiting = (np.divide(ki, tracking, out=kp.copy(), where=tracking > 0) - kp) * flat(
            casadi.evalf(offset)
        )
        self._rest[0][sizes["states"] + nu : sizes["states"] + len(own)] = waiting[nu:]

    def poles(self) -> Array:
        """The real parts of the poles of the loop at the nominal point, without any sampling."""
        s, w, p, f, g = self._equations.values()
        blocks = [casadi.jacobian(rows, columns) for rows in (f, g) for columns in (s, w)]
        fs, fw, gs, gw = (block.full() for block in casadi.Function("slopes", [s, w, p], blocks)(*self._rest))
        try:
            return np.asarray(np.linalg.eigvals(fs - fw @ np.linalg.solve(gw, gs)).real)
        except np.linalg.LinAlgError:
            raise InputError(
                "The gains kp cancel the plant's feedthrough, so the inputs are undefined."
            ) from None

    def respond(self, disturbances: Iterable[Array], interval: float) -> Iterator[list[Array]]:
        """The inputs, errors, outputs, cost, limits, who is in charge, and the largest error, until it fails.

        The limits and the largest error are the highest since the sample before.
        """
        looks = {
            is_step: (
                casadi.integrator("advance", "idas", self._equations, 0.0, interval * grid, _INTEGRATOR),
                self._report.map(len(grid)),
            )
            for is_step, grid in ((True, _AFTER_A_STEP), (False, _BETWEEN_SAMPLES))
        }
        (s, w, p), nu = self._rest, self._nu
        peaks: tuple[Any, Any] = (-np.inf, 0.0)
        for d in disturbances:
            advance, report = looks[bool((d != p[: len(d)]).any())]
            free = np.append(d, np.zeros(1 + nu))
            consistent = self._system.follow(w, np.append(s, p), np.append(s, free))
            if consistent is None:
                return
            w, p = consistent, free
            u, error, z, cost, limits, winner = (flat(part) for part in self._report(s, w, p))
            yield [u, error, z, cost, np.fmax(limits, peaks[0]), winner, np.fmax(abs(error), peaks[1])]
            gained = np.zeros(len(s))
            if self._dt is not None:
                p = np.concatenate([d, [1.0], w[-nu:]])
                gained[self._integrals] = self._dt * self._system.extra[self._integrals]
            try:
                reached = advance(x0=s, z0=w, p=p)
            except RuntimeError as failure:
                if "KeyboardInterrupt" in str(failure):
                    raise KeyboardInterrupt from None
                return
            seen = report(reached["xf"], reached["zf"], p)
            peaks = seen[4].full().max(axis=1), abs(seen[1].full()).max(axis=1)
            s, w = flat(reached["xf"][:, -1]) + gained, flat(reached["zf"][:, -1])


class _DelayLines:
    """The states that dead times add to the equations, and their rates."""

    def __init__(self) -> None:
        self.states: list[Any] = []
        self.rates: list[Any] = []

    def delayed(self, signal: Any, delay: float) -> Any:
        if not delay:
            return signal
        A, B, C = (casadi.sparsify(casadi.DM(M)) for M in delay_line(delay)[:3])
        self.states.append(line := casadi.SX.sym("line", A.shape[0]))
        self.rates.append(casadi.mtimes(A, line) + B * signal)
        return casadi.mtimes(C, line)


def _tracking_rates(kp: Array, ki: Array, loops: list[int], nu: int, gains: Array) -> Array:
    """One over each controller's integral time; with no kp, over its closed loop's. Zero if no selector."""
    rates = np.abs(np.divide(ki, kp, out=ki * gains, where=kp != 0))
    return np.asarray(rates * np.isin(loops, loops[nu:]))
