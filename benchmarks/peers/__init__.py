"""Other ways to get the same numbers. They share no code with aoi_fast."""
