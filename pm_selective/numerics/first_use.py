"""While kernels are compiled: a notice, once an installation, and no garbage collection."""

import gc
import sys
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from pm_selective.numerics.disk_cache import disk_cache
from pm_selective.numerics.intrinsics import CHANGED


def _announce() -> None:
    """Unless a file in the cache says that some process has, for these sources."""
    note = "To keep them for the next run, set NUMBA_CACHE_DIR to a writable folder."
    cache: Any = disk_cache(_announce)
    if cache is not None:
        sources = sorted(Path(__file__).parent.rglob("*.py"))
        digest = sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()
        try:
            Path(cache.cache_path, f"announced-{digest[:16]}").touch(exist_ok=False)
            note = "They are kept: each method waits once, on its first use."
        except FileExistsError:
            return
        except OSError:
            pass
    message = f"pm_selective: compiling numerical kernels, which takes under a minute. {note}"
    print(message, file=sys.stderr, flush=True)


def _is_ours(compilation: Any) -> bool:
    with suppress(*CHANGED):
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        return bool(module.startswith(f"{__package__}."))
    return False


def watch_compiling() -> None:
    """Have Numba tell us when it starts on one of our kernels."""
    from numba.core import event

    class Watcher(event.Listener):
        """Numba compiles under one lock. Collecting its many objects adds a sixth to the wait."""

        announced, depth, was_collecting = False, 0, False

        def on_start(self, compilation: Any) -> None:
            if not _is_ours(compilation):
                return
            if not self.announced:
                self.announced = True
                with suppress(*CHANGED):
                    _announce()
            if self.depth == 0:
                self.was_collecting = gc.isenabled()
                gc.disable()
            self.depth += 1

        def on_end(self, compilation: Any) -> None:
            """Numba calls this after a failure too."""
            if _is_ours(compilation):
                self.depth -= 1
                if self.depth == 0 and self.was_collecting:
                    gc.enable()

    event.register("numba:compile", Watcher())
