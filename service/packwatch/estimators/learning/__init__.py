"""Learning the cell model from ordinary operation. docs/learning.md has the method."""
