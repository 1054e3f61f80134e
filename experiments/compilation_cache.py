"""Keeps compiled programs on disk, so that a command's second run does not compile them again.

Only a command's entry point calls this, since it changes JAX's settings for the whole process.
"""

import contextlib
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)'")


def use_persistent_cache() -> None:
    """Use the user's cache folder, unless JAX has been given one. Without either, do nothing."""
    if jax.config.jax_compilation_cache_dir is None:
        try:
            folder = _user_cache() / "fedjax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # JAX runs what it finds there.
            tempfile.TemporaryFile(dir=folder).close()
        except (OSError, RuntimeError):  # The home folder is read-only, or there is none.
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # By default, JAX keeps only programs that took a second to compile.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _drop_unreadable_entries(Path(jax.config.jax_compilation_cache_dir))


def _drop_unreadable_entries(folder: Path) -> None:
    """JAX warns of a damaged entry, but never replaces it. Once it is gone, JAX writes it anew."""
    show = warnings.showwarning

    def drop_or_show(message: Warning | str, *details: Any, **options: Any) -> None:
        # The warning names only the function, so its programs for other sizes go too.
        if found := _UNREADABLE.match(str(message)):
            with contextlib.suppress(OSError):
                if entries := list(folder.glob(f"{found[1]}-*-cache")):
                    for entry in entries:
                        entry.unlink(missing_ok=True)
                    return
        show(message, *details, **options)

    warnings.showwarning = drop_or_show


def _user_cache() -> Path:
    if os.path.isabs(named := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(named)
    usual = {"win32": "AppData/Local", "darwin": "Library/Caches"}
    return Path.home() / usual.get(sys.platform, ".cache")
