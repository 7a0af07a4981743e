"""The report: its sections, their files, and the page."""
