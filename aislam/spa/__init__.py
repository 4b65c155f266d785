"""The sum-product particle filter."""
