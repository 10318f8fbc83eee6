"""What the agents and the learnt reference policies share. None of it reads the wear."""
