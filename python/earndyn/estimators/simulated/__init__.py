"""Simulated moments, as in Guvenen, Karahan, Ozkan and Song (2021)."""
