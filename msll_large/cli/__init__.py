"""The command `msll`. Nothing numerical is imported until the arguments have been read."""

import importlib
import os
import sys
import traceback
import warnings
from collections.abc import Sequence

from msll_large.cli._messages import WarningLog, explain
from msll_large.cli._parser import parse
from msll_large.cli._streams import reserved_stdout

__all__ = ["main"]

_BAD_INPUT, _INTERNAL_ERROR = 2, 3
_INTERRUPTED, _PIPE_CLOSED = 130, 141  # as shells report SIGINT and SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run `msll` with these arguments, by default the process's, and return its exit code."""
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as done:
        return int(done.code or 0)
    try:
        command = importlib.import_module(f"{__name__}._{args.command}")
        with reserved_stdout() as out, warnings.catch_warnings():
            args.warnings = WarningLog()
            warnings.showwarning = args.warnings.show
            return command.run(args, out)
    except KeyboardInterrupt:
        print("msll: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output once more as it ends.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (Exception, SystemExit) as error:
        explanation = explain(error, getattr(args, "model", None))
        if explanation is None:
            traceback.print_exc()
            print("msll: this is a fault in msll_large, not in your input", file=sys.stderr)
            return _INTERNAL_ERROR
        print(f"msll: error: {explanation}", file=sys.stderr)
        return _BAD_INPUT
