"""What the flights show: confidence intervals, verdicts and sample values."""
