"""How large a data file may be. Each limit is checked before the work that it bounds."""

from sosc_pyomo.errors import InputError

LARGEST_FILE = 256 * 2**20
LARGEST_WORKBOOK = 512 * 2**20
# A MATLAB user's diag(me) for 10,000 measurements takes 763 MiB.
LARGEST_VARIABLE = 2**30
MOST_CELLS = 20_000_000
DEEPEST = 100
LONGEST_AXIS = {
    "measurements": 100_000,
    "outputs": 100_000,
    "variables": 10_000,
    "balances": 10_000,
    "columns": 10_000,
    "states": 5_000,
    "inputs": 1_000,
    "disturbances": 1_000,
}


def require_bytes(subject: str, size: int, limit: int) -> None:
    """`subject` starts the sentence, as in "The workbook unpacks to"."""
    if size > limit:
        raise InputError(f"{subject} more than the limit of {limit // 2**20:,} MiB.")


def require_cells(count: int) -> None:
    if count > MOST_CELLS:
        raise InputError(
            f"The file has more than the limit of {MOST_CELLS:,} cells. "
            "Give a diagonal matrix as one column, or export fewer rows."
        )


def require_length(subject: str, axis: str, length: int) -> None:
    if length > LONGEST_AXIS[axis]:
        raise InputError(f"{subject} has {length:,} {axis}, more than the limit of {LONGEST_AXIS[axis]:,}.")
