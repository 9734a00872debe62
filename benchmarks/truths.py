"""Values to measure errors against, none of which is aoi_fast's own output."""

import json
from pathlib import Path

TESTS = Path(__file__).parent.parent / "tests"
GROUPS = {
    **json.loads((TESTS / "reference.json").read_text()),
    **json.loads((TESTS / "reference_wider.json").read_text()),
}


def maxweight_mean(p):
    """Return the stored total at these probabilities, or None."""
    for case in (case for group in GROUPS.values() for case in group if "p" in case):
        is_plain = case.get("policy", "maxweight") == "maxweight" and "weights" not in case
        if is_plain and tuple(map(float, case["p"])) == tuple(p):
            return case.get("mean") or sum(map(float, case["means"]))
    return None
