"""Long Monte Carlo studies on simulated panels."""
