"""One run of the command: its size, and the folder that keeps its simulations and pictures."""

import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Run:
    """`replications` replaces every study's own number. `seconds` holds each file's CPU time."""

    out: Path
    replications: int | None = None
    seconds: dict[str, float] = field(default_factory=dict)

    def count(self, default: int) -> int:
        """The replications of a study whose own number is `default`."""
        return self.replications or default

    def kept(self, study: Callable[..., T], *arguments: Any) -> T:
        """`study(*arguments)`, read from the folder if an earlier run left it there."""
        path = self.out / "raw" / f"{'_'.join(map(str, (study.__name__, *arguments)))}.pickle"
        if not path.exists():
            start = time.process_time()
            packed = pickle.dumps((study(*arguments), time.process_time() - start))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.with_suffix(".part").write_bytes(packed)
            path.with_suffix(".part").replace(path)
        result, self.seconds[path.stem] = pickle.loads(path.read_bytes())
        return result
