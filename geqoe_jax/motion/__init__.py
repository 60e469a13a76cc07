"""Equations of motion and their partial derivatives."""
