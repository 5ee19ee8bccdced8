"""Han and McCloskey's Algorithm 3.1, one step a file."""
