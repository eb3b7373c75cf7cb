"""What a fit keeps, and what is computed from it. All of it is saved."""
