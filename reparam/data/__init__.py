"""From the user's files and frames to a `Sample`."""
