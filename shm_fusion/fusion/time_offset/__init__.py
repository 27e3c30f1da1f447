"""Two sensors' clocks and gains against each other, from the motion that both recorded."""
