"""How libraries see a system: Gymnasium, single and batched, PettingZoo, wrappers, pictures."""
