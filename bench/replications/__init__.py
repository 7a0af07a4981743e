"""Replications of two papers on a public extract of the PSID. Run them with `make replicate`."""
