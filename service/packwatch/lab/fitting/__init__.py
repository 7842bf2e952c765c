"""A cell model from laboratory tests. `procedure.fit_model` is the way in; docs/fitting.md has the method."""
