"""Simulated trials, analysed as the real one is."""
