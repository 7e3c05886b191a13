"""Schemes as mathematics: constructions, certificates, equalisers and ideal rates."""
