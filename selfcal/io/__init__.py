"""File formats. Signs, units and orders are converted here and nowhere else."""
