"""SQLAlchemy tables and queries: datasets, fits, published models and keys."""
