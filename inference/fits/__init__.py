"""The methods of a `Fit`, in groups."""
