"""Syntax tree to checked model: names, shapes, dimensions and scopes. `order` runs the stages."""
