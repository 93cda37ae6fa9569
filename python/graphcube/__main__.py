"""The `graphcube` command, which is also `python -m graphcube`."""

import signal
import sys

from . import _native


def main() -> int:
    """Runs the command line, and gives its exit code."""
    # The command has its own handler, and Python's would not run until that returned.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # A server starts the command again for each build. With -P, no file in its folder can pass for a module.
    return _native.command(["graphcube", *sys.argv[1:]], sys.executable, ["-P", "-m", "graphcube"])


if __name__ == "__main__":
    sys.exit(main())
