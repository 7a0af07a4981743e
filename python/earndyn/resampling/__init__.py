"""The bootstrap, its executors and its checkpoints."""
