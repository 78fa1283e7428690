"""A fit applied to a cube: maps, areas and draws."""
