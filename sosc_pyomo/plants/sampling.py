"""When a sensor reports."""

from dataclasses import dataclass

from sosc_pyomo.errors import require_count


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How often a slow sensor reads, and how late.

    A reading comes at steps 0, `every`, 2 `every`, ..., and shows the value `delay` steps before.

    Parameters
    ----------
    every
        The steps between two readings.
    delay
        The steps by which a reading is late.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.Sampling(every=10, delay=5).delay
    5
    """

    every: int = 1
    delay: int = 0

    def __post_init__(self) -> None:
        require_count("every", self.every, 1)
        require_count("delay, which counts steps,", self.delay)
