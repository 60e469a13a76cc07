"""Screening two forecasts against each other."""
