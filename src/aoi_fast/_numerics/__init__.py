"""Number types and general numerical methods, which know nothing of ages."""
