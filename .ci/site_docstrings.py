"""Give each name in a docstring's heading "a, b" an entry, or griffe shows all with the type of the first."""

import re

import griffe

GROUP = re.compile(r"^(\w+(?:, \w+)+)\n((?:    .*\n)+)", re.M)


class SeparateNames(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring is not None:
            obj.docstring.value = GROUP.sub(_separate, obj.docstring.value + "\n").rstrip()


def _separate(match):
    first, *others = match[1].split(", ")
    if match[2].startswith("    As for"):
        return "".join(f"{name}\n{match[2]}" for name in (first, *others))
    names = ", ".join(f"`{name}`" for name in (first, *others))
    return f"{first}\n    For {names}:\n{match[2]}" + "".join(
        f"{name}\n    See `{first}`.\n" for name in others
    )
