"""The public functions agree on the order and the defaults of the arguments that they share."""

import inspect
import pkgutil
from importlib import import_module

import pytest

import sosc_pyomo as sp

# What is asked, then how it is found, then what finds it.
ORDER = (
    "loss", "norm", "measurements", "budget", "required", "excluded", "groups", "structure", "best",
    "method", "formulation", "samples", "seed", "solver", "time_limit", "gap", "threads", "executor",
)  # fmt: skip
DEFAULTS = {"solver": "auto", "seed": 0, "executor": None, "threads": None, "required": (), "excluded": ()}
FAMILIES = [
    import_module(f"sosc_pyomo.formulations.{module.name}")
    for module in pkgutil.iter_modules(sp.formulations.__path__)
    if module.ispkg
]
FUNCTIONS = {
    f"{module.__name__.rpartition('.')[2]}.{name}": value
    for module in (sp, *FAMILIES)
    for name in module.__all__
    if inspect.isfunction(value := getattr(module, name))
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_shared_arguments_are_alike(name):
    parameters = inspect.signature(FUNCTIONS[name]).parameters
    shared = [key for key in parameters if key in ORDER]
    assert shared == sorted(shared, key=ORDER.index)
    assert all(parameters[key].kind is inspect.Parameter.KEYWORD_ONLY for key in shared)
    assert {key: parameters[key].default for key in DEFAULTS if key in parameters} == {
        key: value for key, value in DEFAULTS.items() if key in parameters
    }


@pytest.mark.parametrize("name", ["tests", "docs", "sosc_pyomo"])
def test_the_other_folders_of_a_checkout_are_no_part_of_the_package(name):
    with pytest.raises(ModuleNotFoundError):
        __import__(f"sosc_pyomo.{name}")
