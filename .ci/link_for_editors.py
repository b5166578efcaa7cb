"""Link formulations/ and casestudies/ into the package, where an editor looks for them.

Git ignores the links.
"""

import sys
from pathlib import Path

package = Path(__file__).resolve().parent.parent / "sosc_pyomo"
for name in ("formulations", "casestudies"):
    try:
        if not (package / name).exists():
            (package / name).symlink_to(Path("..", name), target_is_directory=True)
    except OSError as error:
        sys.exit(f"Cannot link {name}: {error}. On Windows, turn on Developer Mode first.")
