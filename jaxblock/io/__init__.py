"""Readers: a file in, a model out."""
