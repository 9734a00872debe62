"""`--policy FILE.py:NAME`: the one place where the program runs a user's file."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import aoi_fast as aoi
from aoi_fast._base.atomic import file_errors
from aoi_fast._base.surroundings import call_back

# The last colon counts, as a path may begin with a drive.
_SPELLING = re.compile(r"(.+\.py):([^:/\\]*)", re.IGNORECASE)
# Nothing can be imported by this name, so Dask sends a function itself, and not its name.
_MODULE = "aoi_fast_policy_file"
_SHOWN_NAMES = 8


class _Neighbours:
    """Lets a file import the modules in its folder, and never those of an earlier file."""

    def __init__(self) -> None:
        self._folder: str | None = None
        self._known: set[str] = set()  # the modules that were loaded before

    @contextlib.contextmanager
    def of(self, folder: str) -> Iterator[None]:
        if folder != self._folder:
            self.forget()
            self._folder, self._known = folder, set(sys.modules)
            sys.path.append(folder)  # for imports within a function; last, so that it hides nothing
        sys.path.insert(0, folder)  # while the file runs, as for a script
        try:
            yield
        finally:
            with contextlib.suppress(ValueError):
                sys.path.remove(folder)

    def forget(self) -> None:
        new = set(sys.modules) - self._known if self._folder else set()
        own = {name for name in new if "." not in name and self._holds(sys.modules[name])}
        for name in new:
            if name.partition(".")[0] in own:
                del sys.modules[name]
        if self._folder in sys.path:
            sys.path.remove(self._folder)
        self._folder = None

    def _holds(self, module: Any) -> bool:
        places = getattr(module, "__path__", None) or [getattr(module, "__file__", None) or ""]
        return any(os.path.dirname(place) == self._folder for place in places)


_neighbours = _Neighbours()


def parts_of(text: str) -> tuple[str, str] | None:
    """Return the file and the name in FILE.py:NAME. A file that is itself called so is data."""
    found = _SPELLING.fullmatch(text)
    return (found[1], found[2]) if found and not os.path.exists(text) else None


def load_policies(texts: list[str]) -> dict[str, aoi.Policy]:
    """Return the policies for those texts that are FILE.py:NAME. Each file runs once."""
    modules: dict[str, ModuleType] = {}
    policies = {}
    for text in texts:
        if parts := parts_of(text):
            file, name = parts
            if not all(map(str.isidentifier, name.split("."))):
                raise aoi.InputError(f"{text} needs the name of a function after its colon")
            path = os.path.realpath(file)
            modules[path] = modules.get(path) or _run(file, path)
            policies[text] = _policy_in(modules[path], file, name)
    if len(set(map(os.path.dirname, modules))) > 1:
        _neighbours.forget()  # or a later import could get the neighbour of another file
    return policies


def _run(file: str, path: str) -> ModuleType:
    """Run a file as a module, so that what it does only as a script is left out."""
    with file_errors("read", file), open(path, "rb") as source:
        text = source.read()
    module = ModuleType(_MODULE)
    module.__file__ = path
    arguments = sys.argv
    sys.argv, sys.modules[_MODULE] = [file], module  # dataclasses look their module up
    try:
        # What it prints must not get among the results.
        with _neighbours.of(os.path.dirname(path)), contextlib.redirect_stdout(sys.stderr):
            call_back(exec, compile(text, path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise aoi.InputError(f"cannot load {file}: {_cause(error, path)}") from error
    finally:
        sys.argv = arguments
        sys.modules.pop(_MODULE, None)
    return module


def _cause(error: BaseException, path: str) -> str:
    """Say in one line what went wrong, and where in the file."""
    import traceback

    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == path]
    message = str(error)
    if isinstance(error, SyntaxError) and error.filename == path:
        lines, message = [error.lineno], error.msg
    where = f" in line {lines[-1]}" if lines and lines[-1] else ""
    return " ".join(f"{type(error).__name__}{where}: {message}".split()).rstrip(":")


def _policy_in(module: ModuleType, file: str, name: str) -> aoi.Policy:
    found: Any = module
    try:
        for part in name.split("."):
            found = getattr(found, part)
    except AttributeError:
        usable = [key for key, value in vars(module).items() if _is_own_policy(value)]
        hint = f"; it has {', '.join(usable[:_SHOWN_NAMES])}" if usable else ""
        raise aoi.InputError(f"{file} does not define {name}{hint}") from None
    except Exception as error:  # of a property
        raise aoi.InputError(f"cannot get {name} from {file}: {_cause(error, file)}") from error
    if isinstance(found, aoi.Policy):
        return found
    if isinstance(found, type):
        raise aoi.InputError(f"{name} in {file} is a class; make an object of it, and name that")
    if not callable(found):
        raise aoi.InputError(
            f"{name} in {file} must be a function or a policy, such as DecisionTable(array), and "
            f"not of the type {type(found).__name__}"
        )
    return aoi.FunctionPolicy(found)


def _is_own_policy(value: Any) -> bool:
    is_own = getattr(value, "__module__", None) == _MODULE and not isinstance(value, type)
    return isinstance(value, aoi.Policy) or (is_own and callable(value))
