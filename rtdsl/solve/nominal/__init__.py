"""The noise-free stage. `strategy` says what is tried, and in which order."""
