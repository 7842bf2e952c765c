"""The estimators that keep a filter for each cell, in blocks that vectorise."""
