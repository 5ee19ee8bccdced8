"""Text, LaTeX and HTML for results."""
