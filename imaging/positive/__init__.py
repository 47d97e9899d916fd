"""A sky of positive Gaussians of several widths, fitted exactly to visibilities by an active set."""
