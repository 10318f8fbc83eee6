"""Training and scoring many agents: jobs, where they run, and the records that they leave."""
