"""What a model hands the engine: each unit's likelihood or moments at given nodes."""
