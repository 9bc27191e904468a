"""The laws of functions, products and extremes of independent laws."""
