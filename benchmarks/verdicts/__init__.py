"""How often the verdict is wrong on resampled real data."""
