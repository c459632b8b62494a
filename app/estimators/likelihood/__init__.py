"""What the likelihood estimators share: an optimiser, error structures, Gaussian constants and standard errors."""
