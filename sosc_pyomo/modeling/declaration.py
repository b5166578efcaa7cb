"""A block's promise that its scalar rows state an information criterion."""

from typing import Any, NamedTuple

from sosc_pyomo.modeling.information import InformationCriterion
from sosc_pyomo.modeling.own_parts import OwnParts


class Declaration(NamedTuple):
    """Says that, over a block's `own` rows and variables, the least `own.loss` is criterion(binaries).

    A block that spells the criterion out in scalar rows keeps one as its `declaration`. A solver may then
    work on the criterion in place of those rows, for as long as they are unchanged. The block's method
    `_completion` gives its variables their values, from the positions of the binaries that are 1.
    """

    criterion: InformationCriterion
    binaries: list[Any]
    own: OwnParts
