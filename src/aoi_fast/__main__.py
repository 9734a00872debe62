"""`aoi-fast`, and `python -m aoi_fast`."""

import gc
import os
import signal

_INTERRUPTED = 130


def main() -> None:
    """Load the program, which takes a while and has nothing to clean up on Ctrl-C, and run it."""
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(_INTERRUPTED))
    gc.disable()  # loading makes no garbage, and the searches for it would take a tenth longer
    from ._cli import app

    gc.freeze()
    gc.enable()
    signal.signal(signal.SIGINT, usual)
    app.main()


if __name__ == "__main__":
    main()
