"""Descriptives, tables, figures and the report."""
