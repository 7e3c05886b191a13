"""Samples: the OFDM frame, acquisition, estimation, clock correction and the radios."""
