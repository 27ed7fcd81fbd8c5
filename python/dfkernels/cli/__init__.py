"""Implements the ``dfkernels`` command."""

import json
import os
import sys
import warnings
from collections.abc import Sequence

from ..backends import BackendUnavailableError
from ..engines.ranks import RankLostError
from ..runner.job import is_leader
from .parser import make_parser

_MISTAKES = ValueError, TypeError, OSError, ImportError, BackendUnavailableError


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if a run or a check failed, 2 for bad input, 130 on Ctrl-C."""
    arguments = vars(make_parser().parse_args(argv))
    command, json_output = arguments.pop("command"), arguments.pop("json")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            result, text = command(**arguments)
        if is_leader():
            _print(json.dumps(result, default=list) if json_output else text)
        return 0 if result.get("ok", True) else 1
    except BrokenPipeError:  # as under `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (*_MISTAKES, FloatingPointError, MemoryError) as error:
        print(f"dfkernels: error: {error or 'out of memory'}", file=sys.stderr)
        return 2 if isinstance(error, _MISTAKES) and not isinstance(error, RankLostError) else 1
    except RuntimeError as error:
        if not any(words in str(error) for words in ("can't allocate memory", "out of memory")):
            raise
        print("dfkernels: error: out of memory: try smaller images or layers", file=sys.stderr)
        return 1
    except KeyboardInterrupt as error:
        print(": ".join(["dfkernels", "interrupted", *map(str, error.args)]), file=sys.stderr)
        return 130


def _print(text: str) -> None:
    """Prints text, and escapes the characters that the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
