"""How far a user's policy is from optimal, and where it loses."""
