"""Partial credibility for GLMs: Zhou (2011), chapter 3."""
