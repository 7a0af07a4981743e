"""Nonlinear persistence, as in Arellano, Blundell and Bonhomme (2017)."""
