"""One folder for each method, and what they share. No engine imports another."""
