"""One module for each thing that a user asks for; the package root exports them."""
