"""The methods of `IDNet` that use a fit, by what they are for."""
