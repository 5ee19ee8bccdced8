"""The results of three papers, rebuilt with the package. See docs/papers.md."""
