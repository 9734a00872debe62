"""Numerical loops on plain arrays and numbers. They import nothing from above."""
