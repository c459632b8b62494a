"""The pooled method, in which triangles borrow from each other or from a benchmark."""
