"""The multilevel aggregation solver."""
