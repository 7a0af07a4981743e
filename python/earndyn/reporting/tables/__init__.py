"""Results side by side: what a table holds, and a writer for each format."""
