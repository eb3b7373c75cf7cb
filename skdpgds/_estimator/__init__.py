"""What the two estimators share: parameters, reading rows, and planning a fit."""
