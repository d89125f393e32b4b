"""The service under a portfolio's load."""
