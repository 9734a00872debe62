"""All states within caps on the ages: proofs for three or more agents, and the optimum."""

from aoi_fast._engines.protocol import Method

from .prover import ManyProver

PROVER = Method(lambda job: job.network.size > 2, ManyProver)
