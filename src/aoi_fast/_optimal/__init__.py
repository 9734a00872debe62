"""The optimal policy, and bounds on its cost."""
