"""Give each name in a docstring's heading "a, b" an entry, or griffe shows all with the type of the first."""

import re

import griffe

GROUP = re.compile(r"^(\w+(?:, \w+)+)\n((?:    .*\n)+)", re.M)


class SeparateNames(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring is not None:
            obj.docstring.value = GROUP.sub(_separate, obj.docstring.value)


def _separate(match):
    first, *others = match[1].split(", ")
    same = match[2] if match[2].startswith("    As for") else f"    See `{first}`.\n"
    return f"{first}\n{match[2]}" + "".join(f"{name}\n{same}" for name in others)
