"""Running many models: on one core, several, or a cluster, with checkpoints."""
