"""Estimators, their results, and tests on them."""
