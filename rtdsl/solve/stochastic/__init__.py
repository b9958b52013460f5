"""The stage under uncertainty. `strategy` says what is tried, and in which order."""
