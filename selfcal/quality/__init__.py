"""What the data hold besides the model: noise, faults and lines to screen out, and the verdict on a result."""
