"""The offset between two sensors' clocks, from the motion that both recorded."""
