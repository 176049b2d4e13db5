"""Fits of severities, and of their frequencies, to single losses."""
