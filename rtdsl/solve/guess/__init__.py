"""Start points: from the model's pins and guesses, from a search over its free times, or from an earlier design."""
