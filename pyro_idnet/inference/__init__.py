"""Running the program: SVI, the Laplace approximation, NUTS, and checks of what they find."""
