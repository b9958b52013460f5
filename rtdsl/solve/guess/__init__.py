"""Start points: from the model's pins and guesses, or from an earlier design."""
