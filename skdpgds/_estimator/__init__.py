"""What the two estimators share: their base class, parameters and kinds of sample."""
