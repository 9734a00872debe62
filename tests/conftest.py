import hashlib
import os
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).parent.parent

# Numba's cache misses edits to helpers in other files, so key it on all the kernels.
modules = (path.read_bytes() for path in sorted(ROOT.glob("src/**/*.py")))
sources = b"".join(text for text in modules if b"@kernel" in text)
digest = hashlib.sha256(sources).hexdigest()[:12]
os.environ["NUMBA_CACHE_DIR"] = str(ROOT / ".numba_cache" / digest)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def cli(capsys):
    """Run the command line in this process; return its status, stdout and stderr."""
    from aoi_fast._cli.app import main

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return ending.value.code, *capsys.readouterr()

    return run
