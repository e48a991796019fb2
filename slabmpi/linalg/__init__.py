"""Dense and sparse linear algebra: arrays in, arrays out."""
