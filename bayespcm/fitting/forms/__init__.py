"""Each kind of model, written out for given subjects in the terms that the solvers use."""
