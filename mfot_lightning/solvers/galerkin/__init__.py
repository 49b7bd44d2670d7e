"""The parts of the Deep Galerkin Method that need no Trainer, which the report uses too."""
