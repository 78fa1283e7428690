"""The networks that give q(a | y, M)."""
