"""The loop's way on sparse arrays: the sky and the gains are fitted together."""
