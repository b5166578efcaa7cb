"""The tolerances that mean the same thing wherever they are used. One with a single use stands beside it."""

# Keeps a divisor, or the argument of a logarithm, off zero. The root is for a number that is then squared.
TINY = 1e-300
ROOT_OF_TINY = 1e-150

# A scaled matrix is singular to working precision if a singular value is below this.
SINGULAR = 1e-14

# A result below this share of the terms that it came from is rounding, and is shown as zero.
CANCELLED = 1e-12

# A sum of prices or counts may pass its limit by this much, since 0.1 + 0.2 is more than 0.3.
RULE_SLACK = 1e-9

# Two values within this share of each other are equally good.
TIE = 1e-9

# A solver's own tolerances can put its bound above the recomputed value by this share, and no more.
BOUND_TOLERANCE = 1e-5

# A pole that is slower than this share of the fastest is an integrator.
AT_ORIGIN = 1e-9

# A time within this share of a whole number of steps is that many steps.
WHOLE_STEPS = 1e-9

# A matrix that a user gives as symmetric may be this far from it, in scaled units.
ASYMMETRY = 1e-6

# An error about a direction names the entries of it that are larger than this.
INVOLVED = 1e-6
