"""Problems as plain data, for configs and checkpoints."""
