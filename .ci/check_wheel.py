"""Fail unless the wheel holds every module and data file of the source, and one top-level package."""

import sys
import zipfile
from pathlib import Path

root = Path(__file__).parent.parent
expected = {
    path.relative_to(root).as_posix()
    if folder == "sosc_pyomo"
    else f"sosc_pyomo/{path.relative_to(root).as_posix()}"
    for folder in ("sosc_pyomo", "formulations", "casestudies")
    for path in (root / folder).rglob("*")
    if path.is_file() and "__pycache__" not in path.parts
}
packed = {name for name in zipfile.ZipFile(sys.argv[1]).namelist() if ".dist-info/" not in name}
if packed != expected:
    sys.exit(f"Not in the wheel: {sorted(expected - packed)}\nOnly in the wheel: {sorted(packed - expected)}")
print(f"The wheel holds all {len(packed)} files.")
