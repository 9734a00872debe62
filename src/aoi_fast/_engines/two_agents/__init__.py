"""Two agents, by the recursion of Schöffauer and Wunder. Start at `rows/delta`, with the paper.

The recursion goes through the rows y = 1, 2, …, in which the slow agent Y has the age y. It has
two forms.

    rows/    follows each diagonal by itself. It takes any switching curve and any question.
    bands/   follows many diagonals at once, and can jump over 10¹² rows. It takes only gentle
             curves, and gives no arrays.

`solve` chooses the form that finds the means, `engine` hands each later question to one of the two,
and `prover` does so for certificates. All of them choose their truncation by `depth.deepen`.
The theorems that the code names are those of docs/proofs.md.
"""

from aoi_fast._engines.protocol import Job, Method
from aoi_fast._model.network import PLAIN_FEATURES

from .bands.batch import BatchMeans as BatchMeans
from .bands.batch import batch_means as batch_means
from .prover import TwoProver
from .solve import solve_to_tolerance


def _takes(job: Job) -> bool:
    return job.network.size == 2


SOLVER = Method(PLAIN_FEATURES, _takes, solve_to_tolerance)
PROVER = Method(PLAIN_FEATURES, _takes, TwoProver)
