"""From coherence to gains and back to corrected data. Arrays in, arrays out."""
