import signal
import threading

import numpy as np
import pytest
from hypothesis import settings

from aoi_fast._base.jit import stop_deferring
from aoi_fast._base.surroundings import OWN_CONTEXT

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# The package keeps NumPy silent. Here an overflow or a NaN that no code expects fails its test.
OWN_CONTEXT.run(np.seterr, divide="warn", over="warn", invalid="warn")

# No test should depend on those before it. tests/base/test_deferring.py checks the plain kernels.
stop_deferring()


@pytest.fixture
def cli(capsys):
    """Run the command line in this process; return its status, stdout and stderr."""
    from aoi_fast._cli.app import main

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return ending.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def without_closed_forms():
    """Send oldest first to the engines with states, for which its closed forms are an oracle."""
    from aoi_fast._model.policies.named import NamedRule

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(NamedRule, "turns", lambda _: None)
        yield


def pytest_configure():
    """A shell's background jobs ignore Ctrl-C, and the tests' children would inherit that."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)
