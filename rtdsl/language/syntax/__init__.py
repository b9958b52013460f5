"""Text to syntax tree: the parser, the tree, and the causes of syntax errors."""
