"""A plant together with its model error, its noise, and the performance that is asked of it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Self, cast

from sosc_pyomo.errors import InputError, listing, require_amount, require_choice
from sosc_pyomo.plants.base import PlantData
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.first_order import FirstOrderPlant
from sosc_pyomo.plants.labelled import Axis
from sosc_pyomo.plants.sensed import has_delay
from sosc_pyomo.plants.weight import Weight, Weights, weights_on


@dataclass(frozen=True)
class Uncertainty:
    """Model error W Delta, for any stable Delta of norm up to 1.

    Parameters
    ----------
    kind
        "input": the plant receives (I + W Delta) u. "output": the signals are (I + W Delta) times the
        model's. "additive": W Delta [u; d] is added to the signals.
    weight
        W, as a number or a `Weight`: one for all channels, a list, or a mapping from their names.
    structure
        "independent": each channel has its own block. "full": one block for the chosen channels. "shared":
        one block for all candidates, whichever are chosen. "repeated": one scalar for all channels.
    on
        The signals: "measurements", "analysers" or "outputs".
    path
        The part of their response that is uncertain: to "inputs", "disturbances" or "both".

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.Uncertainty("output", 0.05).structure
    'independent'
    """

    kind: Literal["input", "output", "additive"]
    weight: Weights
    _: KW_ONLY
    structure: Literal["independent", "full", "shared", "repeated"] = "independent"
    on: Literal["measurements", "analysers", "outputs"] = "measurements"
    path: Literal["both", "inputs", "disturbances"] = "both"

    @property
    def _by_channel(self) -> Mapping[str, Weight]:
        """The weight, as an `UncertainPlant` has spelled it out."""
        return cast(Mapping[str, Weight], self.weight)

    def __post_init__(self) -> None:
        require_choice("kind of uncertainty", self.kind, ("input", "output", "additive"))
        require_choice("structure", self.structure, ("independent", "full", "shared", "repeated"))
        require_choice("signals", self.on, ("measurements", "analysers", "outputs"))
        require_choice("path", self.path, ("both", "inputs", "disturbances"))
        if self.kind == "input" and (self.on, self.path) != ("measurements", "both"):
            raise InputError("Input uncertainty acts on the inputs, so it takes neither `on` nor `path`.")
        if self.kind == "additive" and self.structure == "repeated":
            raise InputError("Additive uncertainty cannot be 'repeated'. Use 'independent' or 'full'.")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class UncertainPlant(PlantData):
    """A plant with its model error, and the performance that it must keep.

    The requirement that the gain from (d, noise) to (Wp z, Wu u) stay below 1 for every model error.

    Parameters
    ----------
    plant
        A `DynamicPlant` or a `FirstOrderPlant`, whose measurements are the candidates.
    uncertainty
        An `Uncertainty`, or several.
    Wp, Wu
        The weights on the outputs and on the inputs. Each weight is a number or a `Weight`: one for all, a
        list, or a mapping from names.
    Wd
        The disturbances are Wd d.
    Wn, common_noise
        The size of each measurement's own noise, and of one source that all share.
    analysers
        {output: delay}, for the outputs that are always measured.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> process = sp.FirstOrderPlant(
    ...     outputs=["z"], measurements=["T1", "T2"], inputs=["u"], disturbances=["d"],
    ...     gain=[[2, 1], [1.5, 1], [6, 0.5]], time_constant=[[10, 8], [3, 2], [3, 2]],
    ... )
    >>> error = sp.Uncertainty("input", 0.2)
    >>> plant = sp.UncertainPlant(process, uncertainty=error, Wp=sp.Weight([5, 2], [10, 1]), Wn=0.05, Wu=0.1)
    >>> sp.screen(plant, 1, tests=["lqg"]).kept
    [('T1',)]
    """

    plant: DynamicPlant | FirstOrderPlant
    uncertainty: tuple[Uncertainty, ...]
    Wp: Mapping[str, Weight]
    Wd: Mapping[str, Weight]
    Wu: Mapping[str, Weight]
    Wn: Mapping[str, Weight]
    common_noise: Mapping[str, Weight]
    analysers: Mapping[str, float]

    def __init__(
        self,
        plant: DynamicPlant | FirstOrderPlant,
        *,
        uncertainty: Uncertainty | Iterable[Uncertainty] = (),
        Wp: Weights = 1.0,
        Wd: Weights = 1.0,
        Wu: Weights = 0.0,
        Wn: Weights = 0.0,
        common_noise: Weights = 0.0,
        analysers: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(plant, DynamicPlant | FirstOrderPlant):
            raise InputError(f"Expected a DynamicPlant or a FirstOrderPlant, not {type(plant).__name__}.")
        if isinstance(plant, FirstOrderPlant):
            plant._require_all_roles("An UncertainPlant")
        if not isinstance(delays := {} if analysers is None else analysers, Mapping):
            raise InputError(
                f"analysers must map outputs to their delays, such as {{{plant.outputs[0]!r}: 10}}."
            )
        roles = ("outputs", "disturbances", "inputs", "measurements")
        axes = {role: Axis(role.removesuffix("s"), getattr(plant, role)) for role in roles}
        axes["outputs"].positions(delays, "analysers")
        axes["analysers"] = Axis("analyser", tuple(delays))

        errors = []
        for error in uncertainty if isinstance(uncertainty, Iterable) else [uncertainty]:
            if not isinstance(error, Uncertainty):
                raise InputError(
                    f"uncertainty must hold items such as Uncertainty('input', 0.1), not {error!r}."
                )
            axis = axes["inputs" if error.kind == "input" else error.on]
            if not len(axis):
                raise InputError("There is uncertainty on the analysers, but the plant has none.")
            weight = weights_on(f"The weight of the {error.kind} uncertainty", error.weight, axis)
            fields: dict[str, Any] = vars(error) | {"weight": weight}
            errors.append(Uncertainty(**fields))
        vars(self).update(
            plant=plant,
            uncertainty=tuple(errors),
            Wp=weights_on("Wp", Wp, axes["outputs"]),
            Wd=weights_on("Wd", Wd, axes["disturbances"]),
            Wu=weights_on("Wu", Wu, axes["inputs"]),
            Wn=weights_on("Wn", Wn, axes["measurements"]),
            common_noise=weights_on("common_noise", common_noise, axes["measurements"]),
            analysers={name: require_amount(f"The delay of {name}", delay) for name, delay in delays.items()},
        )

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
        return type(self)(**(vars(self) | changes))

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments, as plain data."""

        def plain(weights: Mapping[str, Weight]) -> dict[str, Any]:
            return {name: weight.to_plain() for name, weight in weights.items()}

        return {
            "plant": self.plant.to_dict(),
            "uncertainty": [vars(error) | {"weight": plain(error._by_channel)} for error in self.uncertainty],
            **{name: plain(getattr(self, name)) for name in ("Wp", "Wd", "Wu", "Wn", "common_noise")},
            "analysers": dict(self.analysers),
        }

    def chosen(self, measurements: Iterable[str] | None) -> tuple[str, ...]:
        """These measurements, checked against the plant.

        Parameters
        ----------
        measurements
            Their names, or None for all.

        Returns
        -------
        tuple of str
            The names.
        """
        names = self.plant.measurements
        if measurements is None:
            return names
        rows = Axis("measurement", names).positions(measurements, "measurements")
        if not rows and not self.analysers:
            raise InputError("The set of measurements is empty, and the plant has no analysers.")
        return tuple(names[row] for row in rows)

    @property
    def weights(self) -> list[Weight]:
        """Every weight, and the analysers' delays."""
        groups = [self.Wp, self.Wd, self.Wu, self.Wn, self.common_noise]
        groups += [error._by_channel for error in self.uncertainty]
        delays = [Weight(1.0, delay=delay) for delay in self.analysers.values()]
        return list(dict.fromkeys([*(weight for group in groups for weight in group.values()), *delays]))

    @property
    def has_delays(self) -> bool:
        """Whether the plant, a weight or an analyser has a dead time."""
        return has_delay(self.plant) or any(weight.delay for weight in self.weights)

    def __repr__(self) -> str:
        errors = listing(error.kind for error in self.uncertainty) or "none"
        return f"UncertainPlant(candidates: {listing(self.plant.measurements)}; uncertainty: {errors})"
