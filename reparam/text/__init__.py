"""Tables, numbers and files as text. Nothing here knows a model."""
