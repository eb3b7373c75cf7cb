"""What the two estimators share: their base class and its parameters."""
