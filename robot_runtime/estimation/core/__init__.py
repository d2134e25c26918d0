"""Filters and solvers that know no sensor."""
