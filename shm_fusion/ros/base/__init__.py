"""What all nodes are made of: parameters, inputs, outputs and diagnostics."""
