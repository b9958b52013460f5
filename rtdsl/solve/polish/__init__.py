"""From a solver's answer to a design that is exact, checked and priced."""
