"""From arrays to cubes, and from cubes to the sample that a fit sees."""
