"""Work on laboratory tests: fitting a cell model, and comparing the estimators."""
