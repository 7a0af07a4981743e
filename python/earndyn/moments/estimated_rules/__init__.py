"""The noise of trimming limits and Pareto tails, as terms in each person's score."""
