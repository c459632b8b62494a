"""Reserves: triangle methods, and the GLM reserve of Zhou (2011), chapter 5."""
