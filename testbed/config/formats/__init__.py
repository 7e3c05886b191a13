"""Readers of the binary formats that hold channels and schemes."""
