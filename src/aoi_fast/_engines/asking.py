"""How often a user's function may be asked, by engines that follow the chain wherever it goes."""

import math

from aoi_fast._base.errors import LimitError
from aoi_fast._model.chain import Caps, LocalChain
from aoi_fast._model.policies.decider import Decider
from aoi_fast._model.policies.function import FunctionRule
from aoi_fast._model.policies.memory import BYTES_PER_AGENT, BYTES_PER_OPTION

_MOST_SINGLE_ASKS = 2 * 10**6  # of a function that is not vectorized: some seconds, or minutes


def most_asks(function: FunctionRule, decider: Decider, memory: int) -> int:
    """Return the most states to ask about, if their lotteries are as large as those so far."""
    asked, agents = decider.asked.shape
    options = decider.actions.firsts[asked] / asked if asked else 1
    fitting = int(memory / (BYTES_PER_AGENT * agents + BYTES_PER_OPTION * options))
    return fitting if function.vectorized else min(fitting, _MOST_SINGLE_ASKS)


def possible_asks(function: FunctionRule, chains: list[LocalChain], max_age: float) -> float:
    """Return at least the number of states in which the function decides, which may be infinite."""
    oldest = min(function.up_to or math.inf, max_age)
    if oldest == math.inf:
        return math.inf
    age = int(oldest)
    return math.prod(float(own.state_count(Caps(age, own.largest_mode(age)))) for own in chains)


def too_many_asks(function: FunctionRule, asks: float, most: int, advice: str) -> LimitError:
    """Return the refusal of a job that would ask about more states than `most_asks`."""
    limit = f"the answers for {most:.2g} fit into the memory;"
    if not function.vectorized and most == _MOST_SINGLE_ASKS:
        limit = f"the limit is {most:.0e}; make it a FunctionPolicy with vectorized=True, or"
    return LimitError(
        f"{function.name} would be asked about some {asks:.2g} states, and {limit} let it decide "
        f"only up_to some age, or {advice}"
    )
