"""Phases that slope in frequency or time: delays, TEC and rates."""
