"""Whatever users bring becomes one checked Series, once."""
