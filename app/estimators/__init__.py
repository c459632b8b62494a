"""The pure domain layer: arrays in, frozen dataclasses out, with NumPy and SciPy only."""
