"""The `reparam` command: its exit status, and how mistakes and warnings reach the user."""

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from reparam.cli.arguments import UsageError, build_parser
from reparam.disk_cache import compilation_cache
from reparam.errors import ReparamError, ReparamWarning

_MISTAKE, _INTERRUPTED, _CLOSED_PIPE = 2, 130, 141
# Messages name options as Python does: start=, or statistic="ar".
_KEYWORD = re.compile(
    r"(?<![\w'\"`-])(counts|weights|cluster|hac|absorb|small_sample|weighting|covariance|start"
    r"|search|statistic|critical_value|alternative|projection|level|draws|seed|scale|bandwidth"
    r"|cutoff|pi|method)"
    r"=(?:[\"']([\w-]+)[\"']|True|(?=\[)|(?=[\s.,]|$))"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _run(argv)
        sys.stdout.flush()
    except (UsageError, ReparamError) as error:
        _say("error", error)
        return _MISTAKE
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    return status


def _run(argv: Sequence[str] | None) -> int:
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit:  # after --help or --version
        return 0
    from reparam.cli import commands

    said: set[str] = set()

    def show(message: Any, *details: Any, **more: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say("warning", message)

    with warnings.catch_warnings(), compilation_cache():
        warnings.simplefilter("always", ReparamWarning)
        warnings.showwarning = show
        return int(getattr(commands, arguments.command)(arguments) or 0)


def _say(kind: str, message: object) -> None:
    def flag(match: re.Match[str]) -> str:
        gap = " " if match.string.startswith("[", match.end()) else ""
        return f"--{match[1].replace('_', '-')} {match[2] or ''}".strip() + gap

    line = " ".join(_KEYWORD.sub(flag, str(message)).splitlines())
    print(f"reparam: {kind}: {line}", file=sys.stderr)
