"""`aoi-fast`, and `python -m aoi_fast`."""

import os
import signal

_INTERRUPTED = 130


def main() -> None:
    """Load the program, which takes a while and has nothing to clean up on Ctrl-C, and run it."""
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(_INTERRUPTED))
    from ._cli import app

    signal.signal(signal.SIGINT, usual)
    app.main()


if __name__ == "__main__":
    main()
