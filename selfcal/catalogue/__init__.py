"""The catalogue of an image: its islands of emission, and the sources that are fitted to them."""
