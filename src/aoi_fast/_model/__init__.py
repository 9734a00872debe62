"""The network, its costs and policies, and what one slot does."""
