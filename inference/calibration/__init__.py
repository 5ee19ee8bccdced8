"""Critical values that are simulated on the model's own surface, and need no beta."""
