"""The model for whole files: several mixtures of t distributions, averaged."""
