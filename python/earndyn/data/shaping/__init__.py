"""Shaping a file's columns and rows into one row for each person and year, before it is checked."""
