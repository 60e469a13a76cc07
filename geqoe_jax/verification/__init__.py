"""Checking partial derivatives: a user's own, and the paper's against autodiff."""
