"""How a variance, a price or a coefficient moves with the year, with age or across cohorts."""
