"""The limit experiment under weak identification, and its critical values."""
