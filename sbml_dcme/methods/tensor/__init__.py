"""The method "tensor": a network as a tensor-train operator, its solves, and their checks."""
