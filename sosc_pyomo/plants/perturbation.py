"""The block-diagonal structure of a perturbation."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosc_pyomo.errors import InputError, require_count
from sosc_pyomo.plants.labelled import Array

Complex = NDArray[Any]


@dataclass(frozen=True)
class RepeatedScalar:
    """A block that is one complex number times the identity of this `size`.

    Parameters
    ----------
    size
        The order of the identity.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> round(sp.mu([[1, 9], [0, 2]], [sp.RepeatedScalar(2)]).upper, 2)
    2.0
    """

    size: int

    def __post_init__(self) -> None:
        require_count("The size of a repeated scalar", self.size, 1)


Blocks = Iterable[tuple[int, int] | RepeatedScalar]


class Part(NamedTuple):
    """One block, by the outputs of M that it reads and the inputs of M that it drives."""

    reads: slice
    drives: slice
    repeated: bool


@dataclass(frozen=True)
class BlockStructure:
    """Each block as (rows, columns, repeated). M has a column for each row here, and the reverse."""

    sizes: tuple[tuple[int, int, bool], ...]

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def parts(self) -> list[Part]:
        parts, read, driven = [], 0, 0
        for rows, columns, repeated in self.sizes:
            parts.append(Part(slice(read, read + columns), slice(driven, driven + rows), repeated))
            read, driven = read + columns, driven + rows
        return parts

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix M that the perturbation closes."""
        return sum(size[1] for size in self.sizes), sum(size[0] for size in self.sizes)

    @cached_property
    def readers(self) -> Array:
        """1 where an output of M belongs to a block."""
        return np.repeat(np.eye(len(self)), [size[1] for size in self.sizes], axis=0)

    @cached_property
    def drivers(self) -> Array:
        """1 where an input of M belongs to a block."""
        return np.repeat(np.eye(len(self)), [size[0] for size in self.sizes], axis=0)

    def adjoint(self) -> "BlockStructure":
        return BlockStructure(tuple((columns, rows, repeated) for rows, columns, repeated in self.sizes))

    def around(self, shape: tuple[int, ...]) -> "BlockStructure":
        """These blocks, and a last full one for the rows and columns that they leave of this shape."""
        return BlockStructure((*self.sizes, (shape[-1] - self.shape[1], shape[-2] - self.shape[0], False)))

    def without_last(self) -> "BlockStructure":
        return BlockStructure(self.sizes[:-1])


def block_structure(blocks: Blocks | BlockStructure) -> BlockStructure:
    if isinstance(blocks, BlockStructure):
        return blocks
    if not isinstance(blocks, Iterable) or not (given := list(blocks)):
        raise InputError(f"blocks must list the blocks, such as [(1, 1), (2, 3)], not {blocks!r}.")
    sizes = []
    for number, block in enumerate(given, start=1):
        if isinstance(block, RepeatedScalar):
            sizes.append((int(block.size), int(block.size), block.size > 1))
        elif isinstance(block, tuple | list | np.ndarray) and len(block) == 2 and block[1] != 0:
            rows, columns = (require_count(f"Each size of block {number}", size, 1) for size in block)
            sizes.append((rows, columns, False))
        else:
            raise InputError(f"Block {number} must be (rows, columns) or RepeatedScalar(n), not {block!r}.")
    return BlockStructure(tuple(sizes))


def closed_by(
    M: Any, blocks: Blocks | BlockStructure, *, performance: bool
) -> tuple[Complex, BlockStructure]:
    """A complex copy of M, or of a stack of them, with its structure. `performance` adds the last block."""
    try:
        matrices = np.array(M, dtype=complex)
    except (TypeError, ValueError) as cause:
        raise InputError(f"M must hold numbers in rows of equal length ({cause}).") from None
    if matrices.ndim not in (2, 3) or not matrices.size:
        raise InputError(f"M has shape {matrices.shape}. It must be a matrix, or one for each frequency.")
    if not np.isfinite(matrices).all():
        raise InputError("M has an entry that is NaN or infinite.")
    structure, shape = block_structure(blocks), matrices.shape[-2:]
    rows, columns = structure.shape
    if performance and rows < shape[0] and columns < shape[1]:
        return matrices, structure.around(shape)
    if not performance and structure.shape == shape:
        return matrices, structure
    listed = ", ".join(f"{size[0]}x{size[1]}" for size in structure.sizes)
    need = f"more than {rows} rows and {columns} columns" if performance else f"the shape {rows}x{columns}"
    hint = " Leave the performance block out of `blocks`." if performance else ""
    if not performance and (columns, rows) == shape:
        hint = " A block's (rows, columns) are those of the perturbation, which has the shape of M'."
    raise InputError(
        f"The block sizes {listed} do not fit M, which is {shape[0]}x{shape[1]}: they need {need}.{hint}"
    )
