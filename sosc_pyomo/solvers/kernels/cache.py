"""Where compiled kernels are kept: in the user's own folder, so that they outlast an environment."""

import hashlib
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path


def cache_folder() -> Path:
    if given := os.environ.get("SOSC_CACHE_DIR"):
        return Path(given).absolute()
    if sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA") or "~/AppData/Local"
    elif sys.platform == "darwin":
        base = "~/Library/Caches"
    else:
        base = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    try:
        return Path(base, "sosc_pyomo").expanduser().absolute()
    except RuntimeError:  # this user has no home, so nothing can be kept
        return Path(os.devnull, "sosc_pyomo")


class Cache:
    """The folder for these source files, as they are, and for this Python and numba."""

    def __init__(self, name: str, sources: Iterable[Path]) -> None:
        digest = hashlib.sha256(f"{sys.implementation.cache_tag} {version('numba')}".encode())
        for path in [*sources, *map(Path(__file__).with_name, ("compiler.py", "intrinsics.py"))]:
            digest.update(path.read_bytes())
        self.folder = cache_folder() / f"{name}-{digest.hexdigest()[:16]}"

    @property
    def is_filled(self) -> bool:
        return os.access(self.folder / "filled", os.F_OK)

    def anchor(self) -> Path | None:
        """An empty file, beside which numba writes; None if nothing can be written there."""
        path = self.folder / "kernels.py"
        with suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
            # numba drops its cache when the file's time changes.
            path.touch(exist_ok=False)
        return path if os.access(path, os.R_OK) and os.access(self.folder, os.W_OK) else None

    def mark(self, *, filled: bool) -> None:
        with suppress(OSError):
            (self.folder / "filled").touch() if filled else (self.folder / "filled").unlink()
