"""The model-free agent that shares its weights across components."""
