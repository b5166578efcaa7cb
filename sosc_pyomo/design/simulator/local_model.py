"""The local model that a table of runs gives, and whether those runs decide what is selected from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo._progress import progress
from sosc_pyomo.analysis.loss import loss, negligible_loss
from sosc_pyomo.analysis.quadratic_fit import QuadraticFit, Quadratics
from sosc_pyomo.design.combine import combine
from sosc_pyomo.design.selection.select import select
from sosc_pyomo.errors import InfeasibleError, InputError, listing, require_count
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import Origin, SteadyStatePlant
from sosc_pyomo.results.runs import DECIDED, CostFit, RunsCheck

_DRAWS = 40
# The optimum may lie this many steps from the centre of the runs.
_REACH = 1.25
# Odd residuals this many times the even ones are the plant's own curvature, and no noise.
_MISFIT = 3.0


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The `fit` of the cost and then the measurements, in `steps` from the `centre` of the runs.

    The disturbances are `nominal`. `ranges` are the inputs' lowest and highest values, which may be infinite.
    `limits` is the fit of the named limits g <= 0. Where the table seems to have `mistakes`, those are named
    in place of any other remedy.
    """

    fit: QuadraticFit
    centre: Array
    steps: Array
    nominal: Array
    ranges: Array
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    measurements: tuple[str, ...]
    weights: Mapping[str, Any]
    limits: Mapping[str, Quadratics]
    mistakes: list[str]

    @property
    def nu(self) -> int:
        return len(self.inputs)

    def hessian(self, quadratics: Quadratics) -> Array:
        """The rows of the cost's Hessian that belong to the inputs, in the plant's units."""
        return np.asarray((quadratics.curvature[0] / np.outer(self.steps, self.steps))[: self.nu])

    def _at_nominal(self, u: Array) -> Array:
        return np.append(u, (self.nominal - self.centre[self.nu :]) / self.steps[self.nu :])

    def newton_step(self, quadratics: Quadratics) -> Array | None:
        """From the centre to the optimum, in steps; or None if the cost has no minimum."""
        here, nu = quadratics.moved(self._at_nominal(np.zeros(self.nu))), self.nu
        Juu: Any = here.curvature[0, :nu, :nu]
        values = np.linalg.eigvalsh(Juu)
        rounding = 1e-13 * abs(here.value[0])
        return (
            -np.linalg.solve(Juu, here.slope[0, :nu])
            if values[0] > max(1e-12 * values[-1], rounding)
            else None
        )

    def expansion_point(self, quadratics: Quadratics) -> Array:
        """The optimum if the runs surround it, and else their centre, since the fit is valid nowhere else."""
        step = self.newton_step(quadratics)
        return self._at_nominal(np.zeros(self.nu) if step is None or abs(step).max() > _REACH else step)

    @cached_property
    def optimum(self) -> Array | None:
        step = self.newton_step(self.fit.best)
        return None if step is None else self.centre[: self.nu] + step * self.steps[: self.nu]

    def plant_of(self, quadratics: Quadratics, weights: Mapping[str, Any]) -> SteadyStatePlant:
        here, nu = quadratics.moved(self.expansion_point(quadratics)), self.nu
        gains, J = here.slope[1:] / self.steps, self.hessian(here)
        # A gain that is only the rounding of the fit would pass for a sensor that sees an input.
        gains[
            abs(here.slope[1:]) < 1e-12 * (abs(here.value[1:]) + abs(here.slope[1:]).sum(axis=1))[:, None]
        ] = 0.0
        moved: dict[str, Any] = {"Gyd": gains[:, nu:], "Jud": J[:, nu:], "disturbances": self.disturbances}
        named: dict[str, Any] = {"measurements": self.measurements, "inputs": self.inputs, **weights}
        named |= moved if self.disturbances else {}
        return SteadyStatePlant(Gy=gains[:, :nu], Juu=J[:, :nu], nominal=here.value[1:], **named)

    @cached_property
    def plant(self) -> SteadyStatePlant | None:
        if self.optimum is None:
            return None
        return self.plant_of(self.fit.best, self.weights)._from(Origin("the fitted model", self.check))

    @cached_property
    def obstacles(self) -> list[str]:
        """What keeps these runs from deciding any choice, with what to do about it."""
        found, nu, inputs = [], self.nu, np.array(self.inputs)
        if self.fit.spare_runs < 2:
            found.append(
                "There are too few runs to show the simulator's noise. Make more runs, as plan_runs gives "
                "them."
            )
        ends = self._ends()
        if ends.any():
            places = (f"{inputs[k]} = {self.ranges[int(ends[k] > 0), k]:.6g}" for k in np.flatnonzero(ends))
            found.append(
                f"The optimum lies at the end of a range, with {listing(places)}. Widen that range; or if it "
                "is a real limit, hold it inside the simulator and leave that input out."
            )
        elif self.optimum is None:
            found.append(f"Juu is not positive definite. {self._why_no_minimum()}")
        elif (far := abs((self.optimum - self.centre[:nu]) / self.steps[:nu]).max()) > _REACH:
            place = listing(f"{name} = {value:.6g}" for name, value in zip(inputs, self.optimum, strict=True))
            found.append(
                f"The fitted optimum is {far:.2g} steps from the centre of the runs, outside them. Use "
                f"another centre, towards {place}."
            )
        at = self.expansion_point(self.fit.best)
        if broken := [
            name for name, g in self.limits.items() if g.moved(at).value[0] > 1e-3 * abs(g.slope).sum() + 1e-9
        ]:
            found.append(
                f"The limit {listing(broken)} is broken at this point itself, so it is active. Hold it "
                "inside the simulator, and leave out the input that holds it."
            )
        return (self.mistakes or found) if found else []

    def _ends(self) -> Array:
        """For each input, -1 or 1 if the cost falls all the way to that end of its range."""
        nu, best = self.nu, self.fit.best
        room = (self.ranges - self.centre[:nu]) / self.steps[:nu]
        if (step := self.newton_step(best)) is None:
            step = (
                -2
                * np.sign(best.slope[0, :nu])
                * (abs(best.slope[0, :nu]) > 3 * self.fit.errors.slope[0, :nu])
            )
        return np.asarray(1.0 * (step >= room[1]) * (room[1] < 1.01) - (step <= room[0]) * (room[0] > -1.01))

    def _why_no_minimum(self) -> str:
        values, vectors = np.linalg.eigh(self.fit.best.curvature[0, : self.nu, : self.nu])
        error = np.linalg.norm(
            np.outer(vectors[:, 0], vectors[:, 0]) * self.fit.errors.curvature[0, : self.nu, : self.nu]
        )
        along = listing(np.array(self.inputs)[abs(vectors[:, 0]) > 0.3 * abs(vectors[:, 0]).max()])
        if values[-1] < 0 and values[0] < -4 * error:
            return (
                "The cost curves down in every direction, as a profit does. If it is one, change its sign. "
                "If not, use another centre."
            )
        if values[0] < -4 * error and not self._is_too_curved:
            return f"The cost curves down along {along}. Use another centre."
        return f"The runs do not show the cost's curvature along {along}. {self._remedy(0.0)}"

    @property
    def _is_too_curved(self) -> bool:
        even, odd = self.fit.scatter
        is_cubic = bool(odd[0] > _MISFIT * even[0]) and self.fit.cubic_share(self.nu) > 0.6
        return is_cubic or self.fit.smooth_share(self.nu) > 0.8

    def _remedy(self, ratio: float) -> str:
        if self._is_too_curved:
            return (
                "The plant is too curved for a quadratic over this box. Use narrower steps, such as "
                "half the width."
            )
        more = " Or make four times as many runs." if 1 < ratio < 1 + 4 * (DECIDED - 1) else ""
        return f"Use wider steps, such as twice the width, or tighten the simulator's tolerance.{more}"

    def check(
        self, plant: SteadyStatePlant | None, n: int | None, seed: int, rules: Mapping[str, Any]
    ) -> RunsCheck:
        """Select again from fits with other noise, and score each choice on this fit."""
        started, random = perf_counter(), np.random.default_rng(require_count("seed", seed))
        kind, is_whole = rules.get("loss", "average"), n is None and rules.get("budget") is None

        def chosen(plant: SteadyStatePlant) -> Any:
            return combine(plant) if is_whole else select(plant, n, **rules)

        rivals: list[tuple[str, ...]] = []
        best, ratios, minima = None if plant is None else chosen(plant), [], 0
        with progress("Checking the runs") as update:
            for number in range(_DRAWS if self.fit.spare_runs >= 2 else 0):
                update(number / _DRAWS, "")
                drawn, ratio = self.fit.drawn(random), np.inf
                minima += (has_minimum := self.newton_step(drawn) is not None)
                if has_minimum and plant is not None and best is not None:
                    try:
                        other = chosen(
                            self.plant_of(drawn, {"Wd": plant.Wd, "Wn": plant.Wn, "cost": plant.cost})
                        )
                        losses = [
                            loss(plant, each.H, kind=kind) + negligible_loss(plant) for each in (other, best)
                        ]
                        ratio, rivals = losses[0] / losses[1], [*rivals, other.selected]
                    except (InputError, InfeasibleError):
                        pass
                ratios.append(ratio)
        ratio = float(np.quantile(ratios, 0.9, method="higher")) if ratios else np.inf
        advice = self.obstacles or ([] if ratio < DECIDED else self.mistakes or [self._remedy(ratio)])
        return RunsCheck(
            decided=not advice,
            selected=() if best is None else best.selected,
            loss_ratio=ratio,
            positive_definite=minima / len(ratios) if ratios else np.nan,
            choices=pd.Series([", ".join(each) for each in rivals], dtype=str).value_counts()
            / max(len(ratios), 1),
            advice=tuple(advice),
            fit=self.summary,
            seconds=perf_counter() - started,
        )

    @cached_property
    def summary(self) -> CostFit:
        """Juu with its errors, and each run's cost along the directions in which it curves least and most."""
        nu, fit = self.nu, self.fit
        values, vectors = np.linalg.eigh(fit.best.curvature[0, :nu, :nu])
        along = fit.z[:, :nu] @ vectors
        Juu, error = (
            pd.DataFrame(self.hessian(q)[:, :nu], self.inputs, self.inputs) for q in (fit.best, fit.errors)
        )
        rise = values * along**2 / 2 + fit.even_residuals[:, :1]
        return CostFit(Juu, error, float(fit.scatter[0][0]), values, vectors, along, rise)
