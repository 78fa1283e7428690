"""The Pyro program. Read `model`, then `guides`, then `objective`."""
