"""jax's compiled programs, kept on disk from one process to the next."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

from reparam.errors import ReparamError

_MAX_BYTES = 200_000_000
_DAMAGED = "Error (reading|writing) persistent compilation cache"  # jax then compiles anew


def use_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that the next run of a script need not compile them.

    This turns on jax's own cache, for all that the process compiles from now on. The oldest
    programs are dropped beyond 200 MB. They are machine code, so use a folder that only you can
    write to.

    Args:
        folder: Where to keep them. The default is `reparam` in your user's cache folder.

    Returns:
        The folder that holds the programs.

    Raises:
        ReparamError: The folder cannot be made, or cannot be written to.

    Example:
        >>> rp.use_cache("compiled").name
        'programs'
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache as jax_cache

    if (programs := _prepared(folder)) is None:
        raise ReparamError(f"{folder or 'The cache folder'} cannot be written to. Name another.")
    jax_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(programs))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", _DAMAGED)
    return programs


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Have jax use the cache, should the command import it.

    A program that has imported jax already, or a user who gave it a cache, keeps their settings.
    """
    untouched = "jax" not in sys.modules and "JAX_COMPILATION_CACHE_DIR" not in os.environ
    folder = _for_commands() if untouched else None
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(folder),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    added = {key: value for key, value in settings.items() if folder and key not in os.environ}
    os.environ.update(added)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _DAMAGED)
            yield
    finally:
        for key in added:
            del os.environ[key]


def _for_commands() -> Path | None:
    """The command line's cache; None if it is switched off or cannot be written."""
    chosen = os.environ.get("REPARAM_CACHE")
    if chosen is not None and chosen.strip().lower() in ("", "0", "off", "no", "false"):
        return None
    return _prepared(chosen)


def _prepared(chosen: str | os.PathLike[str] | None) -> Path | None:
    """The programs' folder, cut down to size; None if it cannot be written."""
    try:
        folder = (Path(chosen).expanduser() if chosen else _user_cache() / "reparam") / "programs"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _drop_oldest(folder)
    except (OSError, RuntimeError):  # RuntimeError: there is no home folder
        return None
    return folder.absolute() if os.access(folder, os.W_OK) else None


def _user_cache() -> Path:
    if given := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(given)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _drop_oldest(folder: Path) -> None:
    entries = [(entry.stat(), entry) for entry in folder.glob("jit_*-cache")]
    total = 0
    for facts, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        total += facts.st_size
        if total > _MAX_BYTES:
            entry.unlink(missing_ok=True)
