"""The commands. They reach the library through `sosc_pyomo`, which imports it only when one runs."""
