"""The names that a kind of file gives its blocks, however they are spelt."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property


@dataclass(frozen=True)
class BlockNames:
    """The blocks of a kind of file. `aliases` maps other names, such as MATLAB users', to those.

    `others` belong to another model that the same file may hold, and are passed over.
    """

    names: tuple[str, ...]
    aliases: Mapping[str, str] = field(default_factory=dict)
    others: tuple[str, ...] = ()

    def match(self, text: object) -> str | None:
        """The block that `text` names, in any letter case and spacing."""
        return self._known.get(folded(text))

    def match_word(self, text: object) -> str | None:
        """`match`, but for the names of one letter, which are as often tags."""
        return self.match(text) if len(str(text)) > 1 else None

    def nearly(self, text: object) -> str | None:
        """The block whose name `text` may be a misspelling of."""
        close = get_close_matches(folded(text), self._known, n=1, cutoff=0.75)
        return self._known[close[0]] if close else None

    @cached_property
    def _known(self) -> dict[str, str]:
        proper = (*self.others, *self.names)
        return {
            folded(alias): name for alias, name in [*self.aliases.items(), *zip(proper, proper, strict=True)]
        }


def folded(text: object) -> str:
    """A block's name as it is compared: "W_d:" and " wd" are both Wd."""
    return "".join(str(text).split()).replace("_", "").rstrip(":=").casefold()
