"""What a run keeps in its folder: checkpoints, history, summary and fields."""
