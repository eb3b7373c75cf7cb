"""Named terms in, a mean and a spread out. Forecasts and imputation both use it."""
