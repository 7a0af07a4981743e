"""Which cells to fit, and their sample moments and covariances."""
