"""What the gradient flow gives: the scales t0 and w0, the coupling and the topological charge."""
