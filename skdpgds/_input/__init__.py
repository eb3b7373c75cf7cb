"""Whatever users bring becomes one checked Table, once."""
