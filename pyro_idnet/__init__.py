"""Hyperspectral unmixing with calibrated error bars: ID-Net as a Pyro program."""
