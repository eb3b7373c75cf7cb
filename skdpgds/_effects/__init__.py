"""Effort, seasons and covariates become one exposure."""
